"""The 24 noiseless BBOB functions (Hansen, Finck, Ros and Auger), less their optimal values.

Each maps `x`, one column a point, and an instance to one value a point.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.backend.barriers import fusion_barrier
from udejax.backend.fastmath import cos, cos_turns, sin
from udejax.problems import basic
from udejax.problems.basic import Columns, Values, total
from udejax.problems.bbob_instances import PEAKS, Instance


def _ramp(z: Columns) -> Any:
    """From 0 for the first coordinate to 1 for the last."""
    return np.linspace(0, 1, len(z), dtype=z.dtype)[:, None]


def _moved(x: Columns, at: Instance) -> Columns:
    return x - at.shift[:, None]


def _turned(rotation: Array, z: Columns) -> Columns:
    return jnp.matmul(rotation, z, precision="highest")


def _stretched(z: Columns, condition: float) -> Columns:
    return z * condition ** (0.5 * _ramp(z))


def _skewed(z: Columns, at: Instance, condition: float) -> Columns:
    return _turned(at.R, _stretched(_turned(at.Q, z), condition))


def _power(base: Array, exponent: Any) -> Array:
    """For a base that is not negative, with a finite slope at 0."""
    return jnp.where(base > 0, jnp.exp(exponent * jnp.log(jnp.where(base > 0, base, 1))), 0)


@fusion_barrier
def _wavy(z: Array) -> Array:
    log = jnp.log(jnp.where(z == 0, 1, jnp.abs(z)))
    waves = sin(jnp.where(z > 0, 10, 5.5) * log) + sin(jnp.where(z > 0, 7.9, 3.1) * log)
    return z * jnp.exp(0.049 * waves)


@fusion_barrier
def _lopsided(z: Columns, strength: float) -> Columns:
    positive = jnp.where(z > 0, z, 1)
    return z * jnp.exp(strength * _ramp(z) * jnp.sqrt(positive) * jnp.log(positive))


def _outside(x: Columns, edge: float = 5) -> Values:
    return total(jnp.maximum(jnp.abs(x) - edge, 0) ** 2)


def _centred(x: Columns, at: Instance) -> Columns:
    return _turned(at.R, _moved(x, at))


def _widened(z: Columns) -> Columns:
    return z * max(1, math.sqrt(len(z)) / 8)


def _bueche_rastrigin(x: Columns, at: Instance) -> Values:
    z, even = _stretched(_wavy(_moved(x, at)), 10), np.arange(len(x))[:, None] % 2 == 0
    return basic.rastrigin(jnp.where((z > 0) & even, 10 * z, z)) + 100 * _outside(x)


def _slope(x: Columns, at: Instance) -> Values:
    return total(10 ** _ramp(x) * jnp.maximum(5 - x * jnp.sign(at.shift)[:, None], 0))


def _sector(x: Columns, at: Instance) -> Values:
    z = _skewed(_moved(x, at), at, 10)
    return _power(_wavy(total(jnp.where(z * at.shift[:, None] > 0, 100 * z, z) ** 2)), 0.9)


def _steps(x: Columns, at: Instance) -> Values:
    z = _stretched(_turned(at.Q, _moved(x, at)), 10)
    stepped = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    bowl = total(100 ** _ramp(z) * _turned(at.R, stepped) ** 2)
    return 0.1 * jnp.maximum(jnp.abs(z[0]) * 1e-4, bowl) + _outside(x)


def _ridge(x: Columns, at: Instance) -> Values:
    z = _skewed(_moved(x, at), at, 10)
    return z[0] ** 2 + 100 * jnp.sqrt(total(z[1:] ** 2))


def _weierstrass(x: Columns, at: Instance) -> Values:
    z = _skewed(_wavy(_centred(x, at)), at, 0.01)
    waves = sum(0.5**k * (1 + cos_turns(3**k * (z + 0.5))) for k in range(12))
    return 10 * (total(jnp.asarray(waves)) / len(x)) ** 3 + 10 / len(x) * _outside(x)


def _schaffer(condition: float, x: Columns, at: Instance) -> Values:
    z = _stretched(_turned(at.Q, _lopsided(_centred(x, at), 0.5)), condition)
    return basic.schaffer_f7(z) + 10 * _outside(x)


def _griewank_rosenbrock(x: Columns, at: Instance) -> Values:
    z = _widened(_turned(at.Q, x)) + 0.5
    valley = 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2
    return 10 + 10 * total(valley / 4000 - cos(valley)) / (len(x) - 1)


def _schwefel(x: Columns, at: Instance) -> Values:
    best = 4.2096874637
    away = 2 * at.shift[:, None] * x - best
    z = 100 * (_stretched(away.at[1:].add(0.25 * away[:-1]), 10) + best)
    waves = total(z * sin(jnp.sqrt(jnp.abs(z)))) / len(x)
    return 0.01 * (_outside(z, 500) + 418.9828872724339 - waves)


def _gallagher(count: int, x: Columns, at: Instance) -> Values:
    z, heights = _turned(at.Q, x), np.append(10, np.linspace(1.1, 9.1, count - 1))
    distance = (at.weights[:count, :, None] * (z - at.peaks[:count, :, None]) ** 2).sum(axis=1)
    logarithms = np.log(heights / 10).astype(x.dtype)[:, None] - distance / (2 * len(x))
    return _wavy(-10 * jnp.expm1(logarithms.max(axis=0))) ** 2 + _outside(x)


def _lunacek(x: Columns, at: Instance) -> Values:
    z = 2 * at.shift[:, None] * x - 2.5
    return basic.bi_rastrigin(z, _skewed(z, at, 100)) + 1e4 * _outside(x)


def _rastrigin(x: Columns, at: Instance) -> Values:
    return basic.rastrigin(_stretched(_lopsided(_wavy(_moved(x, at)), 0.2), 10))


FUNCTIONS: dict[int, Callable[[Columns, Instance], Values]] = {
    1: lambda x, at: total(_moved(x, at) ** 2),
    2: lambda x, at: basic.elliptic(_wavy(_moved(x, at))),
    3: _rastrigin,
    4: _bueche_rastrigin,
    5: _slope,
    6: _sector,
    7: _steps,
    8: lambda x, at: basic.rosenbrock(_widened(_moved(x, at))),
    9: lambda x, at: basic.rosenbrock(_widened(_turned(at.Q, x)) - 0.5),
    10: lambda x, at: basic.elliptic(_wavy(_centred(x, at))),
    11: lambda x, at: basic.discus(_wavy(_centred(x, at))),
    12: lambda x, at: basic.bent_cigar(_turned(at.R, _lopsided(_centred(x, at), 0.5))),
    13: _ridge,
    14: lambda x, at: jnp.sqrt(total(_power(jnp.abs(_centred(x, at)), 2 + 4 * _ramp(x)))),
    15: lambda x, at: basic.rastrigin(_skewed(_lopsided(_wavy(_centred(x, at)), 0.2), at, 10)),
    16: _weierstrass,
    17: partial(_schaffer, 10),
    18: partial(_schaffer, 1000),
    19: _griewank_rosenbrock,
    20: _schwefel,
    21: partial(_gallagher, PEAKS[21]),
    22: partial(_gallagher, PEAKS[22]),
    23: lambda x, at: basic.katsuura(_skewed(_moved(x, at), at, 100)) + _outside(x),
    24: _lunacek,
}
