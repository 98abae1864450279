"""Fit the four rates of a predator-prey model to noisy counts, with error bars."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import udejax

STEP, STEPS = 0.1, 150
TRUTH = {"birth": 1.1, "predation": 0.4, "growth": 0.1, "death": 0.4}


def simulate(rates: dict[str, float]) -> jax.Array:
    def slope(y: jax.Array) -> jax.Array:
        prey, predators = y
        return y * jnp.array(
            [
                rates["birth"] - rates["predation"] * predators,
                rates["growth"] * prey - rates["death"],
            ]
        )

    def midpoint_step(y: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        y = y + STEP * slope(y + STEP / 2 * slope(y))
        return y, y

    return jax.lax.scan(midpoint_step, jnp.array([10.0, 2.0]), length=STEPS)[1]


def residuals(rates: dict[str, float], counts: jax.Array) -> jax.Array:
    # Many rates make the simulation overflow. That is fine: NaN counts as the worst value.
    return simulate(rates)[::5] - counts


counts = simulate(TRUTH)[::5] + np.random.default_rng(0).normal(0, 0.3, (STEPS // 5, 2))
bounds = dict.fromkeys(TRUTH, udejax.LogScale(0.01, 5))
result = udejax.least_squares(residuals, bounds, args=(counts,))
print(result)

times = STEP * np.arange(1, STEPS + 1)
plt.plot(times, simulate(result.x), label=["prey", "predators"])
plt.gca().set_prop_cycle(None)
plt.plot(times[::5], counts, "o")
plt.gca().set(xlabel="time", ylabel="count", title="Counts and the fitted model")
plt.legend()
plt.savefig("ode_fit.png")
