"""One self-contained HTML page, with its tables as CSV and LaTeX and its figures as PDF and PNG."""

import base64
import io
import os
import warnings
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

import udejax.analysis.figures as figures
from udejax.analysis.curves import failed_parent_share, with_trace
from udejax.analysis.fairness import ComparisonWarning, caveats, common_problems, title, unequal
from udejax.analysis.rankings import competition_ranking, u_score
from udejax.analysis.runtimes import expected_running_times
from udejax.analysis.statistics import Friedman, check_reference, friedman, totals, wilcoxon
from udejax.analysis.style import Styles, house_style, styles_for
from udejax.analysis.tables import (
    Table,
    as_csv,
    as_latex,
    friedman_table,
    listing,
    running_time_table,
    wilcoxon_table,
)
from udejax.storage.files import atomic, file_name

_FIGURES = {
    "ranks": "Friedman ranks. A bar joins algorithms that Nemenyi's test does not tell apart.",
    "runtimes": "Share of BBOB's 51 targets met, from 1e2 to 1e-8, without simulated restarts.",
    "ecdf": (
        "Share of (problem, run, target) triples attained. A problem's targets are the quartiles "
        "of all final errors. An error must be strictly lower, but a solved run attains a target "
        "of 0."
    ),
    "convergence": "Median error and quartile band over time. Solved runs are drawn at 1e-8.",
    "controls": "T, F and C over time: median and quartiles over all problems and unfinished runs.",
    "t-curves": "T in the first four runs of each problem, averaged over about 18 D offspring.",
}


def report(
    frame: pd.DataFrame,
    out: str | os.PathLike[str],
    *,
    reference: str | None = None,
    alpha: float = 0.05,
    holm: bool = False,
    exact: bool = False,
) -> Path:
    """Write a comparison of the runs as one self-contained HTML page.

    Each table is also written to `tables/` as CSV and LaTeX, and each figure to `figures/` as PDF
    and PNG.

    Args:
        frame: Runs from `load(..., traces=True)`.
        out: The folder to write to, which is created if it does not exist.
        reference: The algorithm that the others are tested against. By default it is "ushade" if
            that is present, and otherwise the first.
        alpha: The significance level of the tests.
        holm: Apply Holm's correction over the functions of each suite and dimension.
        exact: Let differences of rounding count. Otherwise errors that agree to six digits tie, as
            those in one local optimum do.

    Returns:
        The path of the page.

    Example:
        >>> from udejax.analysis import load, report
        >>> runs = load("results", traces=True).query("function == 4")
        >>> report(runs, "report").as_posix()
        'report/index.html'
    """
    with_trace(frame)
    folder, names = Path(out), frame["algorithm"].unique().tolist()
    reference = reference or ("ushade" if "ushade" in names else names[0])
    check_reference(frame, reference)
    test = f"a two-sided Wilcoxon rank-sum test at {alpha:g}" + (", Holm-corrected" if holm else "")
    test += "" if exact else ", in which errors that agree to six digits tie"
    styles, sections, verdicts = styles_for(names), [], []
    # The page itself points out what the functions would warn of.
    with warnings.catch_warnings(action="ignore", category=ComparisonWarning), house_style():
        for (suite, dim), group in frame.groupby(["suite", "dim"]):
            present = [name for name in names if name in set(group["algorithm"])]
            versus = reference if reference in present else present[0]
            tests = wilcoxon(group, versus, alpha=alpha, holm=holm, exact=exact)
            ranks = friedman(group, exact=exact)
            ordered = [versus, *(name for name in present if name != versus)]
            tables = [
                *_summaries(group, tests, ranks, versus),
                wilcoxon_table(tests, ordered, versus, test),
            ]
            if _has_targets(group):
                tables.append(running_time_table(expected_running_times(group), ordered))
            section = _Section(folder, f"{file_name(suite)}-d{dim}", title(suite, dim), group)
            sections.append(section.written(tables, _drawn(group, ranks, styles, versus, alpha)))
            if len(present) > 1 and ranks.problems:
                verdicts.append(_verdict(section.heading, ranks, tests, versus, alpha))
        if ranking := _ranking(frame):
            sections.insert(
                0,
                _Section(folder, "cec2022", "CEC 2022 ranking", ranking[1]).written(
                    [ranking[0]], iter(())
                ),
            )

    template = resources.files("udejax.analysis").joinpath("report.html").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template)
    problems = frame.groupby(["suite", "dim", "function"]).ngroups
    html = page.render(
        verdicts=verdicts,
        sections=sections,
        styles=styles,
        notes=caveats(frame),
        runs=len(frame),
        problems=problems,
    )
    _write(folder / "index.html", html.encode())
    return folder / "index.html"


def _has_targets(runs: pd.DataFrame) -> bool:
    return "target_evaluations" in runs and bool(runs["target_evaluations"].notna().any())


def _verdict(
    heading: str, result: Friedman, tests: pd.DataFrame, versus: str, alpha: float
) -> dict[str, Any]:
    ranks, counts = result.ranks, totals(tests).droplevel(["suite", "dim"])
    close = ranks.index[1:][ranks.iloc[1:] <= ranks.iloc[0] + result.critical_difference(alpha)]
    return {
        "heading": heading,
        "leaders": list(ranks.index[ranks == ranks.iloc[0]]),
        "close": [name for name in close if ranks[name] > ranks.iloc[0]],
        "versus": versus,
        "rows": [
            (name, rank, " / ".join(map(str, counts.loc[name])) if name in counts.index else "")
            for name, rank in ranks.items()
        ],
    }


def _summaries(
    group: pd.DataFrame, tests: pd.DataFrame, ranks: Friedman, versus: str
) -> Iterator[Table]:
    if len(counts := totals(tests).reset_index()):
        formats = dict.fromkeys(["better", "worse", "tie"], "{}")
        yield listing(
            "totals", f"Problems on which each is better or worse than {versus}.", counts, formats
        )
        if ranks.problems:
            yield friedman_table(ranks)
            scores = u_score(group).dropna(axis=1).rename(columns={"rank_sum": "rank sum"})
            caption = "U-scores, by which CEC 2024 to 2026 rank; the lowest rank sum is first."
            caption += "" if "speed" in scores else " Speed is left out, for want of traces."
            formats = dict.fromkeys(scores, "{:,.1f}") | {"place": "{}"}
            yield listing("u-score", caption, scores.reset_index(), formats)
    if len(shares := failed_parent_share(group).dropna()):
        caption = "Improvements of the best so far whose parent was a failed offspring."
        yield listing("failed-parents", caption, shares.reset_index(), {"share": "{:.1%}"})


def _ranking(frame: pd.DataFrame) -> tuple[Table, pd.DataFrame] | None:
    runs = frame[frame["suite"] == "cec2022"]
    common = common_problems(runs)
    if common["algorithm"].nunique() < 2:
        return None
    caption = (
        f"Over {common.groupby(['dim', 'function']).ngroups} problems, each run scores a point for "
        "every run of another entry that it beats, and half for a tie; the share is of the points "
        "possible. Solved runs are ordered by evaluations; where a file gives only the budget, the "
        "first checkpoint that shows the run solved stands in."
    )
    formats = {"place": "{}", "points": "{:,.1f}", "share": "{:.1%}"}
    return listing("ranking", caption, competition_ranking(runs).reset_index(), formats), runs


def _drawn(
    group: pd.DataFrame, ranks: Friedman, styles: Styles, versus: str, alpha: float
) -> Iterator[tuple[str, Figure | None]]:
    yield "ranks", figures.plot_critical_difference(ranks, styles, alpha)
    if _has_targets(group):
        yield "runtimes", figures.plot_runtimes(group, styles)
    else:
        yield "ecdf", figures.plot_ecdf(group, styles)
    yield "convergence", figures.plot_convergence(group, styles)
    yield "controls", figures.plot_controls(group, styles)
    yield "t-curves", figures.plot_t_curves(group, styles, versus)


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as file:
        file.write(content)


class _Section:
    """A part of the page, and the files beside it."""

    def __init__(self, folder: Path, key: str, heading: str, runs: pd.DataFrame) -> None:
        self.folder, self.key, self.heading = folder, key, heading
        self.notes = unequal(runs)
        self.facts = [
            _span(runs.groupby(["dim", "function", "algorithm"]).size(), "runs a problem"),
            _span(runs["budget"].dropna(), "evaluations a run"),
        ]
        self.tables: list[Table] = []
        self.images: list[dict[str, Any]] = []

    def written(
        self, tables: list[Table], drawn: Iterator[tuple[str, Figure | None]]
    ) -> "_Section":
        self.tables = tables
        for table in tables:
            stem = self.folder / "tables" / f"{self.key}-{table.name}"
            data = table.data.assign(caveat=" ".join(self.notes)) if self.notes else table.data
            _write(stem.with_suffix(".csv"), as_csv(data).encode())
            _write(stem.with_suffix(".tex"), as_latex(table, self.heading, self.notes).encode())
        for name, figure in drawn:
            if figure is None:
                continue
            for kind in ("pdf", "png"):
                content = io.BytesIO()
                figure.savefig(content, format=kind, dpi=150)
                _write(self.folder / "figures" / f"{self.key}-{name}.{kind}", content.getvalue())
            png = base64.b64encode(content.getvalue()).decode()
            self.images.append({"name": name, "caption": _FIGURES[name], "png": png})
        return self


def _span(values: pd.Series, unit: str) -> str:
    if values.empty:
        return ""
    low, high = values.min(), values.max()
    return f"{low:,.0f} {unit}" if low == high else f"{low:,.0f} to {high:,.0f} {unit}"
