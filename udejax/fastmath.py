"""Elementary functions as polynomials, where XLA's own do not vectorise on a CPU."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array


def _sine_coefficients(terms: int) -> list[float]:
    """The Chebyshev economisation of sin(2 pi t) / t in powers of t^2, for |t| <= 1/4."""
    taylor = [(-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(14)]
    series = np.polynomial.Polynomial(taylor).convert([0, 1 / 16], np.polynomial.Chebyshev)
    return [float(c.real) for c in series.truncate(terms).convert(kind=np.polynomial.Polynomial)]


_COEFFICIENTS = {4: _sine_coefficients(5), 8: _sine_coefficients(9)}


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def log1p(x: Array) -> Array:
    """log(1 + x) in float32."""
    series = x * _polynomial([(-1) ** k / (k + 1) for k in range(7)], x)
    return jnp.where(jnp.abs(x) < 0.125, series, jnp.log(1 + x))


def expm1(x: Array) -> Array:
    """exp(x) - 1 in float32."""
    series = x * _polynomial([1 / math.factorial(k + 1) for k in range(6)], x)
    return jnp.where(jnp.abs(x) < 0.25, series, jnp.exp(x) - 1)


def arctan(x: Array) -> Array:
    """arctan(x) in float32, for |x| up to 1e9."""
    for _ in range(2):
        x = x / (1 + jnp.sqrt(1 + x * x))
    return 4 * x * _polynomial([(-1) ** k / (2 * k + 1) for k in range(8)], x * x)


def sin_quarter(turns: Array) -> Array:
    """sin(2 pi turns) for |turns| <= 1/4, to the precision of the type."""
    return turns * _polynomial(_COEFFICIENTS[max(turns.dtype.itemsize, 4)], turns * turns)


def cos_turns(turns: Array) -> Array:
    """cos(2 pi turns)."""
    return sin_quarter(0.25 - jnp.abs(turns - jnp.round(turns)))


def cos(radians: Array) -> Array:
    return cos_turns(radians * (1 / math.tau))


def sin(radians: Array) -> Array:
    return cos_turns(radians * (1 / math.tau) - 0.25)
