"""Which variables matter: total Sobol indices of a Gaussian process fitted to the evaluations.

A search moves all variables together towards the best point, so plain correlations mislead.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, stats
from threadpoolctl import threadpool_limits

from udejax.tuning.variables import Point, Variable

_MOST_POINTS = 250
_SAMPLES = 2048
_GOOD_FIT = 0.5


class Importance(NamedTuple):
    shares: dict[str, float]
    """Of the variance over the whole space, with interactions, so their sum can pass 1."""
    fit: float
    """The R squared of leave-one-out predictions."""
    is_of_ranks: bool


def importance(
    variables: list[Variable], points: list[Point], values: np.ndarray
) -> Importance | None:
    """None if the evaluations are too few, or no model predicts them."""
    varied = [each for each in variables if len({point[each.name] for point in points}) > 1]
    if not varied or len(points) < max(10, 3 * len(varied)):
        return None
    x = np.array([[_coordinate(each, point[each.name]) for each in varied] for point in points])
    is_choice = np.array([bool(each.options) for each in varied])
    rows = _spread(x, is_choice)
    x, values = x[rows], values[rows]
    if len(x) < 4 or np.ptp(values) == 0:
        return None
    # A few huge values can defeat the model, and then ranks still show something.
    for is_of_ranks, y in enumerate([values / np.abs(values).max(), stats.rankdata(values)]):
        with threadpool_limits(1):  # The matrices are small, and a study may need the cores.
            scales, weights, fit = _fitted(_distances(x, x, is_choice), stats.zscore(y))
        if fit >= _GOOD_FIT:
            indices = _total_indices(varied, x, is_choice, scales, weights)
            shares = dict(zip((each.name for each in varied), indices, strict=True))
            return Importance(shares, fit, bool(is_of_ranks))
    return None


def _coordinate(variable: Variable, value: float | str) -> float:
    """An option's index, or a number's place between 0 and 1."""
    if isinstance(value, str):
        return variable.options.index(value)
    numbers = np.array([value, variable.lower, variable.upper], float)
    at, lower, upper = np.log(numbers) if variable.is_log else numbers
    return float((at - lower) / (upper - lower))


def _distances(a: np.ndarray, b: np.ndarray, is_choice: np.ndarray) -> np.ndarray:
    """Squared, for each pair of points and each variable."""
    gaps = a[:, None] - b[None]
    return np.where(is_choice, gaps != 0, gaps**2)


def _spread(x: np.ndarray, is_choice: np.ndarray) -> list[int]:
    """Rows by farthest-point sampling. Near repeats would flatter the leave-one-out check."""
    rows, nearest = [0], np.full(len(x), np.inf)
    while len(rows) < _MOST_POINTS:
        nearest = np.minimum(nearest, _distances(x, x[rows[-1:]], is_choice).sum(axis=(1, 2)))
        if nearest.max() < 0.01**2:
            break
        rows.append(int(nearest.argmax()))
    return rows


def _fitted(distances: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """By maximum likelihood: the inverse squared length scales, the weights, and the fit."""
    count, dim = len(y), distances.shape[-1]

    def solved(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        kernel = np.exp(-distances @ np.exp(logs[:-1]))
        factor = linalg.cho_factor(kernel + np.exp(logs[-1]) * np.eye(count))
        return (
            kernel,
            linalg.cho_solve(factor, np.eye(count)),
            2 * np.log(factor[0].diagonal()).sum(),
        )

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        kernel, inverse, log_determinant = solved(logs)
        weights = inverse @ y
        slope = inverse - np.outer(weights, weights) * count / (y @ weights)
        gradient = np.append(-np.tensordot(slope * kernel, distances), slope.trace())
        return count * np.log(y @ weights) + log_determinant, gradient * np.exp(logs)

    # From long scales alone, a wavy function is often taken for noise.
    starts = (np.append(np.full(dim, np.log(scale / dim)), -3) for scale in (4, 40))
    how = {"jac": True, "bounds": [(-10, 5)] * dim + [(-11, 2)], "options": {"maxiter": 40}}
    logs = min((optimize.minimize(loss, start, **how) for start in starts), key=lambda r: r.fun).x
    inverse = solved(logs)[1]
    weights = inverse @ y
    return np.exp(logs[:-1]), weights, float(1 - np.mean((weights / inverse.diagonal()) ** 2))


def _total_indices(
    variables: list[Variable],
    x: np.ndarray,
    is_choice: np.ndarray,
    scales: np.ndarray,
    weights: np.ndarray,
) -> list[float]:
    def predicted(units: np.ndarray) -> np.ndarray:
        exponent = np.zeros((units.shape[1], len(x)))
        for i, (variable, unit) in enumerate(zip(variables, units, strict=True)):
            if variable.options:
                tried = np.unique(x[:, i])
                unit = tried[(unit * len(tried)).astype(int)]
            elif variable.is_integer and not variable.is_log:
                steps = variable.upper - variable.lower
                unit = np.floor(unit * (steps + 1)) / steps
            exponent += scales[i] * _distances(unit, x[:, i], is_choice[i])
        return np.exp(-exponent) @ weights

    if len(variables) == 1:  # SciPy cannot take a single variable.
        return [1.0]
    uniform = [stats.uniform()] * len(variables)
    found = stats.sobol_indices(func=predicted, n=_SAMPLES, dists=uniform, rng=0)
    return [float(each) for each in np.clip(np.ravel(found.total_order), 0, 1)]
