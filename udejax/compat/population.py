"""What stands in for SciPy's population: the best points so far, and their convergence."""

from collections.abc import Callable

import numpy as np

from udejax.engine.agreement import Agreement
from udejax.objective.space import Space
from udejax.population.feasibility import best_first

_EPS = np.finfo(float).eps
_OPENING = 110
"""Evaluations a variable within which the first descents of `auto` end."""
_PATIENCE = {True: 70, False: 300}
"""Evaluations a variable and digit of tolerance, by whether the opening found the best value."""
_UNCONFIRMED = 4


class BestPoints:
    def __init__(self, size: int, space: Space, tol: float, atol: float) -> None:
        self.size, self.width, self.tol, self.atol = size, space.upper - space.lower, tol, atol
        self.points = np.empty((0, space.layout.dim))
        self.energies, self.violations = np.empty(0), np.empty(0)
        self.noise: float | None = None
        """The standard deviation of the objective at one point, if that was seen to vary."""
        self._first_spread, self._met_constraints = 0.0, False
        self._agreed: tuple[int, float] | None = None

    def add(self, points: np.ndarray, energies: np.ndarray, violations: np.ndarray) -> None:
        if not self._first_spread and len(finite := energies[np.isfinite(energies)]):
            self._first_spread = float(np.subtract(*np.quantile(finite, [0.75, 0.25])))
        self._met_constraints |= bool(violations.any())
        points = np.concatenate([self.points, points])
        energies = np.concatenate([self.energies, energies])
        violations = np.concatenate([self.violations, violations])
        best = best_first(energies, violations)[: self.size]
        self.points, self.energies, self.violations = points[best], energies[best], violations[best]

    def is_contradicted(self, points: np.ndarray, energies: np.ndarray) -> bool:
        """Whether the best point has come again, as descents begin there, with another value."""
        again = energies[(points == self.points[0]).all(axis=1)]
        return bool(np.isfinite(self.energies[0]) and (again != self.energies[0]).any())

    def _floor(self) -> float:
        # SciPy's points lie on a grid of eps times the box, which ends a descent towards 0.
        # Where the function explodes, the first spread says nothing of that grid's effect.
        return min(self._first_spread, 1e6) * _EPS**2

    def _tolerance(self) -> float:
        # Capping the relative part keeps a constant added to the objective from loosening it.
        relative = self.tol * min(abs(self.energies.mean()), 1)
        return self.atol + relative + self._floor() + np.nan_to_num(self.noise or 0, posinf=0)

    def convergence(self) -> float:
        """At least 1 when the points agree within the tolerance."""
        if not np.isfinite(self.energies).all():
            return 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            spread = float(np.std(self.energies - self.energies[0]))
        collapsed = (np.ptp(self.points, axis=0) <= 100 * _EPS * self.width).all()
        return 1 / _EPS if collapsed or spread == 0 else float(self._tolerance() / spread)

    def settled(self, iteration: int, searches: Callable[[], Agreement], is_last: bool) -> bool:
        """Whether the points have agreed on one value for the latter half of the run.

        A local solver's points agree at once, so the global search must also have had its time.
        That is far longer unless independent `searches` agree on the best value. In the last
        iteration, either their agreement or the shorter time is enough.
        """
        if not self.convergence() >= 1:
            self._agreed = None
            return False
        best, tolerance = float(self.energies[0]), max(self._tolerance(), 1e-12)
        if self._agreed is None or self._agreed[1] - best > tolerance:
            self._agreed = iteration, best
        per_variable = self.size / len(self.width)
        with np.errstate(divide="ignore", invalid="ignore"):
            digits = np.log10(np.divide(self._first_spread or 1e3, self._tolerance()))
        was_found_early = bool(self._agreed[0] * per_variable <= _OPENING)
        # Descents stop at the first constraint, since the objective is unknown beyond it.
        patience = _PATIENCE[was_found_early] * (3 if self._met_constraints else 1)
        waited = iteration * per_variable / (patience * np.clip(digits, 0.5, 6))

        def is_confirmed() -> bool:
            found = searches()
            # If the first descents found the best value, two searches are evidence enough.
            level = np.sort(found.lowest)[1] if was_found_early and waited >= 1 else np.inf
            return bool(min(level, found.level) - best <= tolerance)

        if is_last:
            return bool(waited >= 1) or is_confirmed()
        has_waited = bool(iteration >= 2 * self._agreed[0] and waited >= 1)
        return has_waited and (bool(waited >= _UNCONFIRMED) or is_confirmed())
