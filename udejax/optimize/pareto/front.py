"""What `pareto` hands back."""

import dataclasses
from typing import Any

import jax
import numpy as np

from udejax.optimize import display
from udejax.optimize.point_sets import PointSet
from udejax.support.checks import whole
from udejax.support.pytree import part, static

_MARGIN, _MOST_EVENED = 0.1, 32
_MOST_EXACT = {5: 2000, 6: 400}
"""For so many goals, the most points whose hypervolume takes about a second to compute exactly."""


@part
class Front(PointSet):
    """The outcome of `pareto`: points along a leading axis of `x` and `fun`, by the first goal.

    `fun` has the shape that the function returns. `history` follows the first goal alone.

    Attributes:
        mask: Which places count. For many runs, and under `jit` and `vmap`, some are empty.
        thinned: Whether points that nothing dominates were dropped for lack of room.
        variables, goals: Their names.
        order: Where each of the `goals` stands among the leaves of `fun`, which JAX sorts.
    """

    thinned: Any = False
    variables: tuple[str, ...] = static(default=())
    goals: tuple[str, ...] = static(default=())
    order: tuple[int, ...] = static(default=())

    def __repr__(self) -> str:
        return display.as_text(self._rows())

    def hypervolume(self, reference: Any = None) -> Any:
        """Measure the space of goals that the front dominates; of many runs, each one's.

        It is exact for up to four goals, and for few points in five or six. Otherwise it is a
        quasi-random estimate, good to about three digits.

        Args:
            reference: The worst goals of interest, in the shape that the function returns. By
                default, a tenth of the front's extent beyond its worst in each goal, or 1 if it
                has none.

        Returns:
            The volume, in the product of the goals' units.
        """
        import moocore

        goals, mask = self._table(), np.asarray(self.mask)
        if reference is None:
            kept = goals[mask] if mask.any() else np.zeros((1, goals.shape[-1]))
            extent = np.ptp(kept, axis=0)
            corner = kept.max(axis=0) + np.where(extent > 0, _MARGIN * extent, 1)
        else:
            corner = _row_of(reference, self.fun, len(self.goals))[list(self.order)]

        def of_run(run: Any) -> float:
            own = goals[run][mask[run] & (goals[run] < corner).all(axis=1)]
            if not len(own):
                return 0.0
            is_quick = len(corner) <= 4 or len(own) <= _MOST_EXACT.get(len(corner), 30)
            return (moocore.hypervolume if is_quick else moocore.hv_approx)(own, ref=corner)

        volumes = np.reshape([of_run(run) for run in np.ndindex(mask.shape[:-1])], mask.shape[:-1])
        return volumes if volumes.ndim else float(volumes)

    def subset(self, n: int) -> "Front":
        """Choose points that are spread over the front: its extremes, and then far from all others.

        Args:
            n: How many. A front with fewer gives all that it has.

        Returns:
            A `Front` of those points, in their order.
        """
        goals, mask, n = self._table(), np.asarray(self.mask), whole("n", n, 1)
        chosen: Any = np.zeros_like(mask)
        for run in np.ndindex(mask.shape[:-1]):
            rows = np.flatnonzero(mask[run])[_spread(goals[run][mask[run]], n)]
            chosen[(*run, rows)] = True
        places: Any = np.argsort(~chosen, axis=-1, kind="stable")[..., : min(n, mask.shape[-1])]
        places = places[chosen[places]] if mask.ndim == 1 else places
        runs: Any = np.indices(mask.shape[:-1])
        index = *runs[..., None], places
        x, fun, mask = jax.tree.map(lambda a: np.asarray(a)[index], (self.x, self.fun, chosen))
        fun = {key: fun[key] for key in self.fun} if type(fun) is dict else fun
        return dataclasses.replace(self, x=x, fun=fun, mask=mask)

    def to_frame(self) -> Any:
        """Make a pandas table with a row for each point: its variables, its goals, and any run."""
        import pandas

        mask = np.asarray(self.mask)
        cells = [np.asarray(leaf)[mask] for leaf in jax.tree.leaves(self.x)]
        if sum(int(np.prod(each.shape[1:])) for each in cells) == len(self.variables):
            cells = [
                column
                for each in cells
                for column in each.reshape(len(each), int(np.prod(each.shape[1:]))).T
            ]
        else:  # Some options are arrays.
            cells = [list(each) for each in cells]
        names = [
            *self.variables[: len(cells)],
            *(f"fun.{g}" if g in self.variables else g for g in self.goals),
        ]
        frame = pandas.DataFrame(dict(zip(names, [*cells, *self._table()[mask].T], strict=True)))
        if mask.ndim > 1:
            runs = np.nonzero(mask.reshape(-1, mask.shape[-1]))[0]
            frame.insert(len(names), "run", runs, allow_duplicates=True)
        return frame

    def plot(self, ax: Any = None, label: str | None = None) -> Any:
        """Draw two goals against each other, a third as colour, or more on parallel axes.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            label: The points' name in a legend.

        Returns:
            The axes.
        """
        ax, names = ax or display.new_axes(), [name.replace("$", r"\$") for name in self.goals]
        front = self if len(names) <= 3 else self.subset(200)
        goals = front._table()[np.asarray(front.mask)]
        if len(names) <= 3:
            colours = {"c": goals[:, 2]} if len(names) == 3 else {}
            dots = ax.scatter(*goals.T[:2], s=8, label=label, **colours)
            ax.set(xlabel=names[0], ylabel=names[1])
            if colours:
                ax.figure.colorbar(dots, ax=ax, label=names[2])
        elif len(goals):
            lines = ax.plot(_scaled(goals).T, color="C0", alpha=0.3, linewidth=0.8)
            lines[0].set_label(label)
            spans = zip(names, goals.min(axis=0), goals.max(axis=0), strict=True)
            ax.set_xticks(range(len(names)), [f"{n}\n{a:.3g} to {b:.3g}" for n, a, b in spans])
            ax.set_yticks([0, 1], ["best", "worst"])
        return ax

    def _table(self) -> np.ndarray:
        """The goals along a last axis."""
        lead = np.shape(self.mask)
        leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(self.fun)]
        columns = [a.reshape(*lead, int(np.prod(a.shape[len(lead) :]))) for a in leaves]
        return np.concatenate(columns, axis=-1)[..., list(self.order)]


def _row_of(reference: Any, like: Any, count: int) -> np.ndarray:
    if isinstance(like, dict) and not (
        isinstance(reference, dict) and reference.keys() == like.keys()
    ):
        raise ValueError(f"reference must be a dict with the goals {', '.join(map(str, like))}")
    row = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(reference)], dtype=float)
    if len(row) != count or not np.isfinite(row).all():
        raise ValueError(f"reference must have {count} finite numbers, not {reference!r}")
    return row


def _scaled(goals: np.ndarray) -> np.ndarray:
    extent = np.ptp(goals, axis=0)
    return (goals - goals.min(axis=0)) / np.where(extent > 0, extent, 1)


def _spread(goals: np.ndarray, n: int) -> np.ndarray:
    """The rows of a well-spread subset. A single one is the best compromise."""
    if len(goals) <= n:
        return np.arange(len(goals))
    points = _scaled(goals)
    if n == 1:
        return np.array([np.linalg.norm(points, axis=1).argmin()])
    chosen = list(dict.fromkeys(points.argmin(axis=0).tolist()))[:n]
    extremes = len(chosen)
    gaps = np.min([np.linalg.norm(points - points[i], axis=1) for i in chosen], axis=0)
    while len(chosen) < n:
        gaps[chosen] = -1
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    # That leaves some gaps twice as wide as others, so each point moves where it has most room.
    if n <= _MOST_EVENED:
        distances = np.array([np.linalg.norm(points - points[i], axis=1) for i in chosen])
        for i in list(range(extremes, n)) * n:
            chosen[i] = int(np.delete(distances, i, axis=0).min(axis=0).argmax())
            distances[i] = np.linalg.norm(points - points[chosen[i]], axis=1)
    return np.array(chosen)
