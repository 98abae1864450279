"""Showing a result: as a few lines, as a notebook's table, and as a plot."""

import html
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from udejax.population.feasibility import best_first
from udejax.support.checks import is_traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 12


def short(value: Any) -> str:
    if is_traced(value) or not isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return repr(value)[:200]
    style: Any = {"float_kind": "{:.6g}".format}
    text = np.array2string(np.asarray(value), 10**6, separator=", ", threshold=12, formatter=style)
    return " ".join(text.split())


def rows_of(result: Any) -> list[tuple[str, str]]:
    """Of many runs, the spread of their values and the best one's point."""
    if is_traced(result.fun):
        return [("message", result.message), ("fun", short(result.fun))]
    fun, violation, success = map(np.asarray, (result.fun, result.violation, result.success))
    x, value = result.x, short(fun)
    verdict = str(bool(success.all()))
    if fun.ndim:
        best = np.unravel_index(best_first(fun.ravel(), violation.ravel())[0], fun.shape)
        x, verdict = jax.tree.map(lambda a: a[best], x), f"{success.sum()} of {fun.size} runs"
        median = np.median(np.where(np.isnan(fun), np.inf, fun))
        value = f"best {fun[best]:.6g}, median {median:.6g}, worst {fun.max():.6g}"
    elif result.stderr is not None:
        value += f" ± {result.stderr:.2g}"
    named = [(f"x{jax.tree_util.keystr(path)}", a) for path, a in jax.tree.leaves_with_path(x)]
    rows = [("message", result.message), ("success", verdict), ("fun", value)]
    rows += [(name, short(leaf)) for name, leaf in named[:_MOST_ROWS]]
    rows += [("", f"and {len(named) - _MOST_ROWS} more")] * (len(named) > _MOST_ROWS)
    rows += [("converged", "True")] * bool(np.all(result.converged))
    rows += [("violation", short(violation.max()))] * bool(violation.any())
    counts = {name: int(np.sum(getattr(result, name))) for name in ("nfev", "njev", "nfail")}
    return rows + [(name, f"{n:,}") for name, n in counts.items() if n or name == "nfev"]


def as_text(rows: list[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:>{width}}: {value}" for name, value in rows)


def as_html(rows: list[tuple[str, str]]) -> str:
    cells = '<tr><th>{}</th><td style="text-align: left">{}</td></tr>'
    return f"<table>{''.join(cells.format(*map(html.escape, r)) for r in rows)}</table>"


def new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("result.plot() needs Matplotlib: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def plot(result: Any, axes: "Axes | None", label: str | None) -> Any:
    axes = axes or new_axes()
    best = np.asarray(result.history.best)
    best = best.reshape(-1, best.shape[-1])
    evaluations = np.asarray(result.history.evaluations).reshape(-1, best.shape[1])[0]
    quartiles = np.quantile(best, [0.25, 0.5, 0.75], axis=0, method="nearest")
    low, middle, high = np.where(np.isfinite(quartiles), quartiles, np.nan)
    (line,) = axes.step(evaluations, middle, where="post", label=label)
    if len(best) > 1:
        axes.fill_between(evaluations, low, high, step="post", color=line.get_color(), alpha=0.25)
    shown = quartiles[np.isfinite(quartiles)]
    positive = shown[shown > 0]
    if len(positive) and shown.min() >= 0 and positive.max() > 100 * positive.min():
        axes.set_yscale("log")
    title = "best value" + (", median and quartiles" if len(best) > 1 else "")
    axes.set(xlabel="evaluations", ylabel=title, xscale="log")
    return axes
