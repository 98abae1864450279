"""What stands in for SciPy's population: the best points so far."""

import numpy as np

from udejax.engine.stopping import Progress
from udejax.population.feasibility import best_first

_EPS = np.finfo(float).eps


class BestPoints:
    def __init__(self, size: int, dim: int, tol: float, atol: float) -> None:
        self.size, self.tol, self.atol = size, tol, atol
        self.points, self.energies, self.violations = np.empty((0, dim)), np.empty(0), np.empty(0)

    def add(self, points: np.ndarray, energies: np.ndarray, violations: np.ndarray) -> None:
        points = np.concatenate([self.points, points])
        energies = np.concatenate([self.energies, energies])
        violations = np.concatenate([self.violations, violations])
        best = best_first(energies, violations)[: self.size]
        self.points, self.energies, self.violations = points[best], energies[best], violations[best]

    def convergence(self) -> float:
        """SciPy's figure, which is at least 1 when the values agree within the tolerance."""
        if not np.isfinite(self.energies).all():
            return 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            return float(
                self.tol / (np.std(self.energies) / (abs(self.energies.mean()) + _EPS) + _EPS)
            )

    def has_converged(self, progress: Progress) -> bool:
        assert progress.convergence
        if not np.isfinite(value := progress.value):
            return bool(value < 0)
        # The cap keeps a constant that is added to the objective from loosening the tolerance.
        size = min(abs(value), progress.convergence.scale(value))
        relative = self.tol * size if size else 0
        usual, here = progress.convergence.usual_tolerances(value)
        return bool(
            progress.agrees_within(
                self.atol + 1.5 * progress.convergence.noise + usual, 0, here, relative
            )
        )
