"""Elementary functions as polynomials, where XLA's own do not vectorise on a CPU."""

import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.backend.barriers import any_lane, computed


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


# Pi / 2 in pieces of 30 bits, so that their products with a count of quarter turns are exact.
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
_LARGEST_ANGLE = 1e7


def _pieces(value: Fraction, count: int) -> list[float]:
    mantissa, exponent = math.frexp(float(value))
    piece = math.ldexp(round(mantissa * 2**30), exponent - 30)
    return [float(value)] if count == 1 else [piece, *_pieces(value - Fraction(piece), count - 1)]


def full_precision_sine(angle: Array, quarter_turns: int) -> Array:
    """sin(angle + quarter_turns pi / 2) in float64 for 0 or 1 turns, within 2 units of rounding."""

    def is_huge(row: Array) -> Array:
        return jnp.abs(row) > _LARGEST_ANGLE

    def with_libm(row: Array) -> Array:
        exact = (jnp.sin, jnp.cos)[quarter_turns](row)
        return jnp.where(is_huge(row), exact, _shifted_sine(row, quarter_turns))

    # One long row fills whole vectors, and so does a count where `any` would not.
    row = computed(angle.ravel())
    needs_libm = any_lane(is_huge(row).sum(dtype=jnp.int64) > 0)
    values = lax.cond(needs_libm, with_libm, lambda row: _shifted_sine(row, quarter_turns), row)
    return computed(values).reshape(angle.shape)


def _shifted_sine(angle: Array, quarter_turns: int) -> Array:
    count = jnp.round(angle * (2 / math.pi))
    rest = angle
    for piece in _pieces(_HALF_PI, 3):
        rest -= count * piece
    square = rest * rest
    taylor = [(-1) ** (k // 2) / math.factorial(k) for k in range(18)]
    sine = rest + rest * square * _polynomial(taylor[3::2], square)
    cosine = _polynomial(taylor[::2], square)
    # Beside this constant, a whole number stands in the last bits.
    quadrant = lax.bitcast_convert_type(count + (1.5 * 2**52 + quarter_turns), jnp.int64)
    value = jnp.where(quadrant & 1 == 0, sine, cosine)
    return jnp.where(quadrant & 2 == 0, value, -value)
