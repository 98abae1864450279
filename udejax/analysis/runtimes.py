"""BBOB's measures: when runs met each of its 51 targets."""

import numpy as np
import pandas as pd

from udejax.analysis.fairness import PROBLEM, common_problems, warn_if_unequal
from udejax.storage.results import TARGETS

GROUPS = {
    "separable": range(1, 6),
    "moderate conditioning": range(6, 10),
    "high conditioning": range(10, 15),
    "multimodal, with structure": range(15, 20),
    "multimodal, weak structure": range(20, 25),
}


def with_targets(frame: pd.DataFrame) -> pd.DataFrame:
    runs = (
        frame[frame["target_evaluations"].notna()] if "target_evaluations" in frame else frame[:0]
    )
    if runs.empty:
        raise ValueError("There are no BBOB runs with the evaluations at which they met targets")
    return runs


def runtime_ecdf(frame: pd.DataFrame) -> pd.DataFrame:
    """Compute the share of BBOB's (function, target) pairs that each algorithm meets over time.

    This is the runtime distribution of the COCO platform (Hansen and others, 2021), over 51
    targets from 1e2 to 1e-8. Each function weighs the same. No restarts are simulated, so a curve
    ends at its budget.

    Args:
        frame: BBOB runs from `load`. Only problems that all algorithms ran count.

    Returns:
        A frame of shares from 0 to 1, with a column for each algorithm. Its index is the number of
        evaluations divided by the dimension.

    Example:
        >>> from udejax.analysis import load, runtime_ecdf
        >>> runtime_ecdf(load("bbob-results"))["de"].tail(1).round(2).to_dict()
        {250.0: 0.38}
    """
    warn_if_unequal(frame)
    runs = common_problems(with_targets(frame))
    ends = runs["budget"] / runs["dim"]
    steps = 10 ** (np.arange(0, 20 * np.log10(max([1, *ends])) + 1e-9) / 20)
    grid, shares = np.unique([*steps, *ends]), {}
    for name, own in runs.groupby("algorithm", sort=False):
        curves = []
        for (_, dim, _), cell in own.groupby(PROBLEM):
            times = np.sort(np.concatenate(cell["target_evaluations"].tolist())) / dim
            curves.append(np.searchsorted(times, grid, side="right") / len(times))
        shares[name] = np.where(grid <= ends[own.index].max(), np.mean(curves, axis=0), np.nan)
    return pd.DataFrame(shares, index=pd.Index(grid, name="evaluations a dimension"))


def expected_running_times(frame: pd.DataFrame) -> pd.DataFrame:
    """Compute how many evaluations each algorithm needs, on average, to meet each BBOB target.

    The expected running time is the measure of the COCO platform (Hansen and others, 2021). It
    adds up the evaluations that all runs spent before they met the target or ended, and divides
    them by the number of runs that met it.

    Args:
        frame: BBOB runs from `load`.

    Returns:
        A frame with a row for each problem, algorithm and `target`. It has the expected running
        time `ert`, which is infinite if no run succeeded, and counts of `successes` and `runs`.

    Example:
        >>> from udejax.analysis import expected_running_times, load
        >>> times = expected_running_times(load("bbob-results"))
        >>> times.loc[[5, 20, 50], ["target", "ert", "successes"]]
                  target    ert  successes
        5   1.000000e+01    3.0          2
        20  1.000000e-02  648.0          1
        50  1.000000e-08    inf          0
    """
    tables = []
    keys = [*PROBLEM, "algorithm"]
    for key, runs in with_targets(frame).groupby(keys, sort=False):
        times = np.stack(runs["target_evaluations"].tolist())
        successes = np.isfinite(times).sum(axis=0)
        spent = np.minimum(times, runs[["evaluations"]].to_numpy(float)).sum(axis=0)
        ert = np.where(successes > 0, spent / np.maximum(successes, 1), np.inf)
        columns = {"target": TARGETS, "ert": ert, "successes": successes, "runs": len(runs)}
        tables.append(pd.DataFrame(dict(zip(keys, key, strict=True)) | columns))
    return pd.concat(tables, ignore_index=True)
