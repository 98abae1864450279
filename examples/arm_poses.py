"""Find every pose of a three-link arm that reaches a point with a level hand."""

import matplotlib.pyplot as plt
import numpy as np

import udejax

LINKS, TARGET = np.array([1.0, 0.8, 0.6]), 0.9 + 0.6j


def joints(angles: np.ndarray) -> np.ndarray:
    """As complex numbers, from the shoulder to the hand."""
    return np.append(0, np.cumsum(LINKS * np.exp(1j * np.cumsum(angles))))


def miss(angles: np.ndarray) -> float:
    return abs(joints(angles)[-1] - TARGET) ** 2 + np.sin(angles.sum()) ** 2


poses = udejax.optima(miss, [(-np.pi, np.pi)] * 3, within=1e-9, max_evals=5000)
print(f"{len(poses.x)} poses, in degrees:\n{np.degrees(poses.x).round(1)}")

figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
for angles in poses.x:
    axes.plot(joints(angles).real, joints(angles).imag, "o-")
axes.plot(TARGET.real, TARGET.imag, "k*", markersize=15)
axes.set(aspect="equal", title="Poses that reach the star with a level hand")
figure.savefig("arm_poses.png")
