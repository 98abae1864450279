"""The figures of a study's page."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from udejax.tuning.variables import Point, Variable

_USUAL, _BEST, _INFEASIBLE, _FAILED = "#0072B2", "#009E73", "#999999", "#D55E00"
_WIDTH = 11


class Evaluations(NamedTuple):
    """A row for each, in the order of the log."""

    points: list[Point]
    goals: np.ndarray
    """A column for each goal, with NaN where the evaluation failed."""
    is_feasible: np.ndarray
    is_best: np.ndarray


def plot_history(table: Evaluations, column: int, name: str, sign: int) -> Figure:
    figure = Figure((_WIDTH, 3.2), layout="constrained")
    axes, values = figure.subplots(), table.goals[:, column]
    counts = np.arange(1, len(values) + 1)
    _scatter(axes, counts, values, table)
    best = sign * np.fmin.accumulate(np.where(table.is_feasible, sign * values, np.nan))
    axes.step(counts, best, where="post", color=_BEST, label="best so far")
    axes.set(xlabel="evaluation", ylabel=name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(figure)
    return figure


def plot_variables(table: Evaluations, column: int, name: str, variables: list[Variable]) -> Figure:
    figure, panels = _panels(len(variables), 2.6)
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(table.points))
    for axes, variable in zip(panels, variables, strict=True):
        places: Any = np.array([point[variable.name] for point in table.points])
        if options := variable.options:
            places = np.array([options.index(each) for each in places]) + jitter
            is_crowded = sum(map(len, options)) > 30
            labels = [each if len(each) < 20 else f"{each[:18]}..." for each in options]
            axes.set_xticks(range(len(options)), labels, rotation=90 * is_crowded)
            axes.set_xlim(-0.5, len(options) - 0.5)
        elif variable.is_log:
            axes.set_xscale("log")
            _plain_ticks(axes.xaxis, variable.upper / variable.lower)
        elif variable.is_integer:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        _scatter(axes, places, table.goals[:, column], table)
        axes.set(xlabel=variable.name, ylabel=name)
    _legend(figure)
    return figure


def plot_front(table: Evaluations, names: list[str]) -> Figure:
    pairs = list(itertools.combinations(range(len(names)), 2))
    figure, panels = _panels(len(pairs), 4.5 if len(pairs) == 1 else 3.2)
    for axes, (i, j) in zip(panels, pairs, strict=True):
        _scatter(axes, table.goals[:, i], table.goals[:, j], table, shows_failed=False)
        axes.set(xlabel=names[i], ylabel=names[j])
    _legend(figure)
    return figure


def _panels(count: int, height: float) -> tuple[Figure, list[Any]]:
    rows = math.ceil(count / 4)
    figure = Figure((_WIDTH, height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, math.ceil(count / rows), i + 1) for i in range(count)]


def _scatter(
    axes: Any, x: np.ndarray, y: np.ndarray, table: Evaluations, shows_failed: bool = True
) -> None:
    has_failed = np.isnan(y)
    kinds: list[tuple[np.ndarray, str, Any]] = [
        (~table.is_feasible & ~has_failed, "infeasible", {"color": _INFEASIBLE, "alpha": 0.5}),
        (table.is_feasible & ~table.is_best, "evaluation", {"color": _USUAL, "alpha": 0.5}),
        (table.is_best, "best" if table.goals.shape[1] == 1 else "front", {"color": _BEST}),
    ]
    for rows, label, look in kinds:
        if rows.any():
            size = 50 if rows is table.is_best else 16
            axes.scatter(x[rows], y[rows], size, linewidths=0, label=label, zorder=3, **look)
    if shows_failed and has_failed.any():
        top = np.ones(has_failed.sum())
        place = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(x[has_failed], top, "x", color=_FAILED, markersize=5, label="failed", **place)
    known = y[~has_failed]
    if len(known) and known.min() > 0 and known.max() > 1000 * known.min() and shows_failed:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis, known.max() / known.min())


def _plain_ticks(axis: Any, ratio: float) -> None:
    """A log axis writes its ticks as mathematics, which is off so that names stay text."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("{x:g}" if ratio < 10 else "")


def _legend(figure: Figure) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=5)
