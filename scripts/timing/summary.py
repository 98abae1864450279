"""Measurements as ratios, and the chart."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import gmean

from udejax.analysis.style import house_style


def describe(section: str, measured: Any) -> str:
    if section in ("suite", "algorithms", "default"):
        rows = pd.DataFrame(measured)
        base = rows["udejax" if section == "suite" else "ushade"]
        rates = rows.drop(columns=["dim", "function", "compile"], errors="ignore")
        tables = {
            "microseconds an evaluation": 1e6 / rates,
            f"time over {base.name}'s": rates.rdiv(base, axis=0),
        }
        text = []
        for name, table in tables.items():
            means = table.groupby(rows["dim"]).agg(lambda column: gmean(column.dropna()))
            text += [f"{name}, geometric mean", means.round(3).to_string()]
        if section == "suite":
            compiling = rows.groupby("dim")["compile"].first()
            text += ["seconds to compile all functions", compiling.round(1).to_string()]
        return "\n".join(text)
    if section in ("cheap", "avx2"):
        rows = pd.DataFrame(measured).set_index(["dim", "function"])
        ratios = rows.drop(columns="pygmo").div(rows["pygmo"], axis=0)
        totals = ratios.agg([gmean, "min"]).round(2).to_string()
        return f"rate over pygmo's\n{ratios.round(2).to_string()}\n{totals}"
    if section == "host":
        times = pd.DataFrame(measured).set_index(["vectorized", "dim"])
        ratios = times.div(times["SciPy"], axis=0).round(2).to_string()
        return f"microseconds\n{times.round(1).to_string()}\ntime over SciPy's\n{ratios}"
    if section == "counts":
        return str(measured)
    if section == "rastrigin":
        rates = pd.Series(measured)
        return (
            pd.DataFrame(
                {"microseconds": 1e6 / rates, "time over udejax's": rates["udejax"] / rates}
            )
            .round(3)
            .to_string()
        )
    if section in ("budget", "cores"):
        least, median, most = np.quantile(measured, [0, 0.5, 1])
        return f"median ratio {median:.2f}, from {least:.2f} to {most:.2f}"
    return pd.Series(measured).round(2).to_string()


def chart(measured: list[dict[str, Any]], path: Path) -> None:
    looks = {
        "pygmo": ("s", "#D55E00"),
        "udejax": ("o", "#0072B2"),
        "objective alone": ("_", "#000000"),
    }
    with house_style():
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (dim, rows) in zip(panels, pd.DataFrame(measured).groupby("dim"), strict=True):
            for name, (marker, colour) in looks.items():
                axes.plot(
                    rows["function"],
                    1e6 / rows[name],
                    marker,
                    color=colour,
                    markersize=5,
                    label=name,
                )
            axes.set(title=f"CEC 2014, D = {dim}", xlabel="function", yscale="log")
            axes.yaxis.set_major_formatter("{x:g}")
        panels[0].set_ylabel("microseconds an evaluation, all cores")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
        figure.savefig(path, dpi=130)
