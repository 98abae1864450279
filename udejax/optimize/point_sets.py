"""What the results of `optima` and `pareto` share."""

from typing import Any

import jax
import numpy as np

from udejax.optimize import display
from udejax.optimize.result import Result
from udejax.optimize.search import Search
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced
from udejax.support.pytree import part

_FOR_ONE_POINT = {
    "algorithm": "it has a search of its own",
    "noisy": "it would keep lucky values; average repeated evaluations in the function",
    "polish": "it refines its points anyway",
    **dict.fromkeys(["target", "tol", "patience"], "use max_evals, max_time or a callback"),
}
"""The options of `minimize` that have no meaning for a set, each with what to tell the user."""


def refuse_for_a_set(name: str, options: dict[str, Any]) -> None:
    for option, advice in _FOR_ONE_POINT.items():
        if options.get(option) is not None and options[option] is not False:
            raise ValueError(f"{name} cannot take {option}: {advice}")


@part
class PointSet(Result):
    """A `Result` whose `x` and `fun` have an axis of points, after that of any runs."""

    mask: Any = None

    def _repr_html_(self) -> str:
        return display.as_html(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        if is_traced(self.mask):
            return [("message", self.message)]
        rows = [("message", self.message), ("success", display.short(self.success))]
        rows += [("points", display.short(np.sum(self.mask, axis=-1)))]
        if np.ndim(self.mask) == 1:
            leaves = jax.tree.leaves_with_path({"fun": self.fun, "x": self.x})[:12]
            rows += [(p[0].key + jax.tree_util.keystr(p[1:]), display.short(a)) for p, a in leaves]
        counts = {name: int(np.sum(getattr(self, name))) for name in ("nfev", "njev", "nfail")}
        return rows + [(name, f"{n:,}") for name, n in counts.items() if n or name == "nfev"]


def in_order(rows: dict[str, Any], keys: AnyArray, counts: Any, search: Search) -> dict[str, Any]:
    """Arrays with axes of runs and points, as a result holds them: sorted by `keys`, with a mask.

    A single run outside a trace has only the points that count.
    """
    xp, space = array_module(rows, keys, counts), search.objective.domain.exact
    order = xp.argsort(xp.where(counts, keys, np.inf), axis=1, stable=True)
    runs = np.arange(len(order))[:, None]
    rows = {name: array[runs, order] for name, array in (rows | {"mask": counts}).items()}
    # Empty places repeat the first point, so that they are valid arguments of the function.
    rows["x"] = xp.where(rows["mask"][..., None], rows["x"], rows["x"][:, :1])
    if search.plan.runs is None:
        kept = slice(None) if is_traced(counts) else rows["mask"][0]
        rows = {name: array[0][kept] for name, array in rows.items()}
    return rows | {"x": space.layout.unpack(space.exactly(rows["x"]))}
