"""Fit 1,000 damped oscillations in one call, with error bars and with no starting points."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import udejax

TIMES = np.linspace(0, 4, 40)
BOUNDS = np.array([(0.5, 3), (0.1, 1), (1, 10)])


def model(p: jax.Array) -> jax.Array:
    amplitude, damping, frequency = p
    return amplitude * jnp.exp(-damping * TIMES) * jnp.cos(frequency * TIMES)


def fit(curve: jax.Array) -> udejax.Fit:
    return udejax.least_squares(lambda p: model(p) - curve, BOUNDS)


rng = np.random.default_rng(0)
truth = rng.uniform(*BOUNDS.T, (1000, 3))
curves = jax.vmap(model)(truth) + rng.normal(0, 0.03, (1000, len(TIMES)))
fits = jax.jit(jax.vmap(fit))(curves)
misses = (fits.x[:, 2] - truth[:, 2]) / fits.x_stderr[:, 2]
print(f"frequencies within two standard errors: {np.sum(np.abs(misses) < 2)} of 1000")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for i, colour in enumerate(["C0", "C1", "C2"]):
    left.plot(TIMES, curves[i], ".", TIMES, model(fits.x[i]), color=colour)
left.set(xlabel="time", title="Three of the fits")
right.hist(misses, bins=40, range=(-5, 5))
right.set(xlabel="fitted less true frequency, in standard errors", ylabel="fits")
figure.savefig("many_fits.png")
