"""Several goals, as an array or by name."""

from typing import Any

import jax
import numpy as np

from udejax.objective.outputs import Outputs, ShapeError
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, whole

MOST_GOALS = 12


class Goals(Outputs):
    """A flat row has a dict's goals sorted by name, and results show them in the user's order."""

    noun = "goals"
    listed: tuple[Any, ...] = ()
    """A dict's keys, in the user's order."""

    @classmethod
    def expecting(cls, goals: Any) -> "Goals":
        """So many, or those with these names."""
        is_named = isinstance(goals, list | tuple) and all(isinstance(each, str) for each in goals)
        example = (
            dict.fromkeys(goals, 0.0)
            if is_named
            else np.zeros(whole("goals", goals, 2, MOST_GOALS))
        )
        expected = cls()
        expected.flat(example, np.zeros(1))
        return expected

    def check(self, count: int) -> None:
        if count < 2:
            raise ShapeError(f"The function gave {count} goal(s); for one, use udejax.minimize")
        if count > MOST_GOALS:
            raise ShapeError(
                f"The function gave {count} goals, and pareto takes up to {MOST_GOALS}. If these "
                "are residuals, use udejax.least_squares."
            )

    def flat(self, returned: Any, points: Any) -> Any:
        if type(returned) is dict and not self.listed:
            self.listed = tuple(returned)
        return super().flat(returned, points)

    def unpack(self, rows: Any) -> Any:
        goals = super().unpack(rows)
        return {key: goals[key] for key in self.listed} if self.listed and self.shapes else goals

    @property
    def order(self) -> list[int]:
        """The places in a flat row, as the function lists its goals."""
        places = self.unpack(np.arange(max(self.count, 2)))
        leaves = jax.tree.leaves([*places.values()] if type(places) is dict else places)
        return np.concatenate(leaves, axis=None).tolist()

    def objective(self, rows: AnyArray) -> Any:
        """The first goal, which the history and the log follow. NaN unless all are finite."""
        xp = array_module(rows)
        return xp.where(
            xp.isfinite(rows).all(axis=-1), rows[..., self.order[0] if self.listed else 0], np.nan
        )[()]

    def names(self) -> list[str]:
        """In flat order, as a table's headings."""
        numbers = jax.tree.leaves_with_path(self.unpack(np.arange(self.count)))
        return [name for path, leaf in numbers for name in _names_of(path, np.shape(leaf))]


def _names_of(path: Any, shape: tuple[int, ...]) -> list[str]:
    stem = jax.tree_util.keystr(path, simple=True, separator=".")
    stem = stem if path and not stem[:1].isdigit() else f"fun[{stem}]" if path else "fun"
    return [stem + (f"[{', '.join(map(str, i))}]" if i else "") for i in np.ndindex(shape)]
