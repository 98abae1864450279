"""A start for a fit that has no `p0`, from the units of its data.

The search takes the size of a parameter with an open bound from its start. SciPy's 1 is of no use
for nanoseconds, or for the centre of a peak in Unix time.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

import numpy as np
from scipy import optimize

from udejax.compat.arguments import NO_VALUE

Picks = tuple[int, ...]
"""For each parameter, the row of its likely value."""
_REACH = 1e3
"""From 1, the search finds parameters that are so many times larger or smaller."""
_DRAWS = 100
"""For each parameter."""
_STARTS, _SWEEPS, _STEPS = 6, 2, 25


@dataclass
class DataStart:
    """`data` are weighted as the `residuals` are."""

    residuals: Callable[[np.ndarray], np.ndarray]
    data: np.ndarray
    box: np.ndarray
    nfev: int = 0

    def best(self, xdata: Any, ydata: np.ndarray, p0: np.ndarray, budget: float) -> np.ndarray:
        """The best minimum that short descents from likely parameters find, or the best start."""
        dim, likely = len(p0), _likely(xdata, ydata)
        is_far = (abs(likely) > _REACH).any() or (likely[:, 1] < 1 / _REACH).any()
        most = _DRAWS * dim + (_STARTS + 1) * (_SWEEPS * dim * len(likely) + _STEPS * (dim + 2))
        if not (is_far and np.isinf(self.box).any() and most <= budget):
            return p0

        def point(picks: Picks) -> np.ndarray:
            x = likely[list(picks), 0]
            return np.where((self.box[0] < x) & (x < self.box[1]), x, p0)

        misfit = functools.cache(lambda picks: self._misfit(point(picks)))
        drawn = np.random.default_rng(0).integers(len(likely), size=(_DRAWS * dim, dim))
        leaders = sorted(map(tuple, drawn.tolist()), key=misfit)
        shapes = groupby(leaders, key=lambda picks: misfit(picks)[0])
        starts = {_swept(next(group), len(likely), misfit) for _, group in islice(shapes, _STARTS)}
        ranked = sorted(starts, key=misfit)
        least, best = self._descended(p0, np.ones(dim))
        if least == np.inf and misfit(ranked[0]) < self._misfit(p0):
            best = point(ranked[0])
        for picks in ranked:
            norm, x = self._descended(point(picks), likely[list(picks), 1])
            least, best = (norm, x) if norm < (1 - 1e-6) * least else (least, best)
        return best

    def _misfit(self, x: np.ndarray) -> tuple[float, float]:
        """Shape comes first, or a curve that misses the data would beat one that is too tall."""
        residuals = self._at(x)
        model, data = (each - each.mean() for each in (residuals + self.data, self.data))
        likeness = abs(model @ data) / np.linalg.norm(model) / np.linalg.norm(data)
        # What rounding leaves of the data in a flat curve is no likeness.
        is_flat = not np.ptp(model) > 1e-9 * abs(residuals).max()
        norm = np.nan_to_num(np.linalg.norm(residuals), nan=np.inf)
        return 0.0 if is_flat else -round(np.nan_to_num(likeness), 2), norm

    def _at(self, x: np.ndarray) -> np.ndarray:
        self.nfev += 1
        with contextlib.suppress(*NO_VALUE):
            return self.residuals(x.copy())
        return np.full(len(self.data), np.nan)

    def _descended(self, x: np.ndarray, steps: np.ndarray) -> tuple[float, np.ndarray]:
        """The norm of the residuals at its end, or inf if that leaves a parameter open."""
        unit = np.linalg.norm(self._at(x))

        def moved(z: np.ndarray) -> np.ndarray:
            return np.clip(x + steps * z, *self.box)

        def scaled(z: np.ndarray) -> np.ndarray:
            return self._at(moved(z)) / unit

        with contextlib.suppress(ValueError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy")
            end = optimize.least_squares(
                scaled,
                np.zeros(len(x)),
                bounds=(self.box - x) / steps,
                # Longer than usual, since a step in Unix time is rounded to 2e-7 seconds.
                jac=lambda z: optimize.approx_fprime(z, scaled, 1e-5).reshape(-1, len(x)),
                max_nfev=_STEPS - 1,
            )
            columns = end.jac / np.linalg.norm(end.jac, axis=0)
            if np.linalg.matrix_rank(columns, 1e-6) == len(x):
                return float(unit * np.linalg.norm(end.fun)), moved(end.x)
        return np.inf, x


def _swept(picks: Picks, count: int, misfit: Callable[[Picks], Any]) -> Picks:
    """Each parameter in turn takes the best of its values."""
    for i in list(range(len(picks))) * _SWEEPS:
        picks = min(((*picks[:i], k, *picks[i + 1 :]) for k in range(count)), key=misfit)
    return picks


def _likely(xdata: np.ndarray, ydata: np.ndarray) -> np.ndarray:
    """Rows of a value that a parameter may well have, and a modest change in it."""
    y = ydata[np.isfinite(ydata)] if np.isfinite(ydata).any() else np.zeros(1)
    level, height = np.median(y), np.ptp(y)
    rows = [(1, 1), (height, height), (-height, height), (level, height)]
    with contextlib.suppress(TypeError, ValueError):  # `xdata` may be any object.
        for x in np.asarray(xdata, float).reshape(-1, ydata.size):
            span, peak = np.ptp(x), x[np.nanargmax(abs(ydata.ravel() - level))]
            edge = x[np.nanargmin(abs(ydata.ravel() - y.min() - height / 2))]
            rows += [(place, span / 8) for place in (peak, edge, *np.quantile(x, [0.3, 0.7]))]
            sizes = span / 8, 4 / span, 12 / span, height / span, height * span / 8
            rows += [(size, size) for size in sizes]
    table = np.array(rows, float)
    return table[(np.isfinite(table) & (table != 0)).all(axis=1)]
