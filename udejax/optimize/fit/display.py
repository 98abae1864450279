"""Showing a fit: remarks on its errors, its table of parameters, and its residuals."""

import html
from typing import Any

import jax
import numpy as np

from udejax.objective.space import Space
from udejax.optimize import display
from udejax.optimize.verdict import names_of
from udejax.population.feasibility import best_first
from udejax.support.checks import is_traced

_MOST_ROWS, _MOST_ALTERNATIVES, _MOST_POINTS = 40, 3, 20_000


def notes(runs: Any, has_value: np.ndarray, space: Space) -> str:
    """For the message. `runs` has a leading axis."""

    def remark(flags: np.ndarray, text: str) -> str:
        own = flags.reshape(len(flags), -1).any(axis=1)
        names = names_of(np.asarray(flags.any(axis=0)), space) if flags.ndim > 1 else ""
        where = f" (in {own.sum()} run(s))" if len(flags) > 1 else ""
        return f" {text.format(names)}{where}." if own.any() else ""

    unmeasured = "The standard errors need a few more evaluations; resume the fit to get them"
    rough = "The function is too rough or noisy for the errors of {}; see noisy=True"
    falling = (
        "But the sum of squares is still falling, so this is no minimum; more evaluations, a "
        "better start, or 64-bit mode may help"
    )
    is_open = runs.undetermined & ~runs.is_rough.any(axis=1, keepdims=True)
    return (
        remark(runs.on_bound, "On a bound, and so without a standard error: {}")
        + remark(is_open, "The data do not determine {}")
        + remark(runs.undetermined & ~is_open, rough)
        + remark(
            runs.at_a_constraint,
            "A constraint is active, and any standard errors are those along it",
        )
        + remark(runs.others.mask.any(axis=1), "Another minimum fits as well; see alternatives")
        + remark(~runs.is_measured & has_value, unmeasured)
        + remark(runs.is_on_a_slope, falling)
        + remark(
            runs.is_flat, "The residuals do not depend on the parameters here, so this is no fit"
        )
    )


def _best_run(fit: Any) -> Any:
    """Picks its part of any field."""
    fun, violation = np.asarray(fit.fun), np.asarray(fit.violation)
    best = np.unravel_index(best_first(fun.ravel(), violation.ravel())[0], fun.shape)
    return lambda tree: jax.tree.map(lambda a: np.asarray(a)[best], tree) if best else tree


def _cells(like: Any, tree: Any) -> list[Any]:
    """One for each parameter, from a `tree` in the shape of `x` whose leaves may be options."""
    pairs: list[Any] = []
    jax.tree.map(lambda *pair: pairs.append(pair), like, tree)
    return [cell for a, b in pairs for cell in (np.ravel(b) if np.ndim(a) else [b])]


def _table(fit: Any) -> list[list[str]]:
    best = _best_run(fit)
    like, others = best(fit.x_stderr), best(fit.alternatives)
    fields = fit.x, fit.x_stderr, fit.on_bound, fit.undetermined
    x, errors, on_bound, is_open = (_cells(like, best(each)) for each in fields)
    shown = np.flatnonzero(others.mask)[:_MOST_ALTERNATIVES].tolist()
    more = [_cells(like, jax.tree.map(lambda a, i=i: a[i], others.x)) for i in shown]
    rows = [
        [
            "best run" * bool(np.ndim(fit.fun)),
            "value",
            "standard error",
            *["fits as well"] * len(more),
        ]
    ]
    for i, name in enumerate(fit.names[:_MOST_ROWS]):
        error = "" if np.isnan(errors[i]) else f"{errors[i]:.2g}"
        error = "undetermined" if is_open[i] else "on a bound" if on_bound[i] else error
        rows.append(
            [name, _value(x[i], errors[i]), error, *(_value(a[i], errors[i]) for a in more)]
        )
    hidden = len(fit.names) - _MOST_ROWS
    return rows + [[f"and {hidden:,} more", *[""] * (len(rows[0]) - 1)]] * (hidden > 0)


def _value(value: Any, error: Any) -> str:
    """With enough digits for its error."""
    if np.ndim(value) or np.asarray(value).dtype.kind != "f":
        return display.short(value) if np.ndim(value) else str(value)[:200]
    digits = np.log10(abs(value) / error) + 3 if 0 < error < abs(value) else 6
    return f"{value:.{int(np.clip(digits, 6, np.finfo(np.asarray(value).dtype).precision + 1))}g}"


def _summary(fit: Any) -> list[tuple[str, str]]:
    rows = [row for row in display.rows_of(fit) if row[0] and not row[0].startswith("x")]
    names = "dof", "reduced_chi_square", "aic", "bic"
    return rows + [(name, f"{_best_run(fit)(getattr(fit, name)):,.7g}") for name in names]


def as_text(fit: Any) -> str:
    if is_traced(fit.fun):
        return display.as_text(display.rows_of(fit))
    rows = _table(fit)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)
    return "\n".join([*lines, "", display.as_text(_summary(fit))])


def as_html(fit: Any) -> str:
    if is_traced(fit.fun):
        return display.as_html(display.rows_of(fit))
    lines = (
        "".join(f"<t{'d' if i else 'h'}>{html.escape(c)}</t{'d' if i else 'h'}>" for c in row)
        for i, row in enumerate(_table(fit))
    )
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>{display.as_html(_summary(fit))}"


def plot(fit: Any, axes: Any, label: str | None, against: np.ndarray) -> Any:
    axes, start = axes or display.new_axes(), 0
    parts = jax.tree.leaves_with_path(_best_run(fit)(fit.residuals))
    for path, values in parts:
        values = np.asarray(values)
        if against is not None and len(against) not in (values.size, *values.shape[:1]):
            raise ValueError(f"against has {len(against)} values, for residuals {values.shape}")
        places = start + np.arange(values.size) if against is None else np.asarray(against)
        name = " ".join(filter(None, [label, jax.tree_util.keystr(path, simple=True)]))
        many = values.size > _MOST_POINTS
        style = {"label": name.replace("$", r"\$") or None, "rasterized": many}
        axes.plot(places, values.reshape(len(places), -1), "," if many else ".", **style)
        start += values.size
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xlabel="index" if against is None else None, ylabel="residual")
    if len(parts) > 1:
        axes.legend()
    return axes
