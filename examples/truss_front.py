"""Trade the volume of a two-bar truss against its stress, under a limit on that stress."""

import matplotlib.pyplot as plt
import numpy as np

import udejax

LOAD, MOST_STRESS = 0.1, 100
"""In MN and MPa. The load hangs between supports that are 4 m and 1 m to its sides."""
SPACE = {"left": udejax.LogScale(1e-5, 0.01), "right": udejax.LogScale(1e-5, 0.01), "drop": (1, 3)}


def truss(p: dict[str, float]) -> tuple[dict[str, float], float]:
    areas, lengths = np.array([p["left"], p["right"]]), np.hypot([4, 1], p["drop"])
    stress = np.max(LOAD * np.array([0.2, 0.8]) * lengths / p["drop"] / areas)
    return {"volume": areas @ lengths, "stress": stress}, stress - MOST_STRESS


front = udejax.pareto(truss, SPACE, constraints="returned", max_evals=3000)
few = front.subset(6)
print(few.to_frame())

figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
front.plot(axes, "the front")
axes.plot(few.fun["volume"], few.fun["stress"], "o", color="C1", label="subset(6)")
axes.set(xlabel="volume, m³", ylabel="stress, MPa")
axes.legend()
figure.savefig("truss_front.png")
