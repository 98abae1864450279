"""The report's tables, and their CSV and LaTeX forms."""

import csv
import io
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from udejax.analysis.statistics import OUTCOMES, Friedman, totals
from udejax.support.delimited import inert

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


class Cell(NamedTuple):
    text: str
    sign: str = ""
    best: bool = False
    aside: str = ""


class Table(NamedTuple):
    name: str
    caption: str
    head: list[str]
    body: list[list[Cell]]
    data: pd.DataFrame
    """The same facts at full precision, for the CSV."""
    foot: list[Cell] | None = None


def wilcoxon_table(table: pd.DataFrame, names: list[str], reference: str, test: str) -> Table:
    body = []
    for function, rows in table.groupby("function"):
        least = _error(rows["mean"].min())
        cells = {
            r.algorithm: Cell(
                _error(r.mean),
                r.sign,
                _error(r.mean) == least and len(rows) > 1,
                "" if math.isnan(r.std) else f"({r.std:.1e})" if r.std else "(0)",
            )
            for r in rows.itertuples()
        }
        body.append([Cell(f"F{function}"), *(cells.get(name, Cell("n/a")) for name in names)])
    counts = {key[-1]: " / ".join(map(str, row)) for key, row in totals(table).iterrows()}
    foot = [Cell("better / worse / tie"), *(Cell(counts.get(name, "")) for name in names)]
    caption = "Mean final error (standard deviation)."
    if counts:
        caption += f" Signs compare with {reference} by {test}:"
        caption += " + better, - worse, = no difference. The lowest mean is bold."
    data = table.assign(outcome=table["sign"].map(OUTCOMES), versus=reference).drop(columns="sign")
    return Table("wilcoxon", caption, ["function", *names], body, data, foot if counts else None)


def _error(value: float) -> str:
    return "0" if value == 0 else f"{value:.2e}"


def listing(name: str, caption: str, data: pd.DataFrame, formats: dict[str, str]) -> Table:
    """A table with a row for each algorithm."""
    body = [
        [
            Cell(row["algorithm"]),
            *(Cell(form.format(row[column])) for column, form in formats.items()),
        ]
        for row in data.to_dict("records")
    ]
    return Table(name, caption, ["algorithm", *formats], body, data)


def friedman_table(result: Friedman) -> Table:
    caption = f"Friedman ranks over {result.problems} problems, by mean error; 1 is best."
    if not math.isnan(result.p):
        caption += f" Friedman test: p = {result.p:.2g}."
    return listing(
        "friedman", caption, result.ranks.rename("mean rank").reset_index(), {"mean rank": "{:.2f}"}
    )


def running_time_table(times: pd.DataFrame, names: list[str]) -> Table:
    body = []
    shown = times[np.isin(np.log10(times["target"]).round(3), [1, -1, -3, -8])]
    for (function, target), rows in shown.groupby(["function", "target"], sort=False):
        cells = {
            r.algorithm: Cell(
                f"{r.ert:,.0f}" if r.successes else "none",
                best=r.successes > 0 and r.ert == rows["ert"].min() and len(rows) > 1,
                aside=f"({r.successes}/{r.runs})",
            )
            for r in rows.itertuples()
        }
        labels = Cell(f"F{function}"), Cell(f"{target:g}")
        body.append([*labels, *(cells.get(name, Cell("n/a")) for name in names)])
    caption = "Expected running time in evaluations (successes/runs). The CSV has all 51 targets."
    return Table("ert", caption, ["function", "target", *names], body, times)


def as_csv(data: pd.DataFrame) -> str:
    def guarded(value: object) -> object:
        return "" if pd.isna(value) else inert(value)

    text = io.StringIO()
    csv.writer(text).writerows(
        [map(guarded, data.columns), *(map(guarded, row) for row in data.itertuples(index=False))]
    )
    return text.getvalue()


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(char, char if char.isprintable() else " ") for char in text)


def as_latex(table: Table, heading: str, notes: list[str]) -> str:
    def line(cells: list[Cell]) -> str:
        texts = [
            rf"\textbf{{{latex_text(c.text)}}}" if c.best else latex_text(c.text) for c in cells
        ]
        texts = [f"{t} {c.aside}".strip() for t, c in zip(texts, cells, strict=True)]
        return (
            " & ".join(
                f"{t} ${c.sign}$" if c.sign else t for t, c in zip(texts, cells, strict=True)
            )
            + r" \\"
        )

    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table}",
        r"\centering" + (r"\tiny\setlength{\tabcolsep}{2pt}" if len(table.head) > 6 else r"\small"),
        rf"\caption{{{latex_text(' '.join([heading + '.', table.caption, *notes]))}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.head) - 1)}}}",
        r"\toprule",
        line([Cell(text) for text in table.head]),
        r"\midrule",
        *map(line, table.body),
        *([r"\midrule", line(table.foot)] if table.foot else []),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
