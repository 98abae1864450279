"""Tests and rankings of final errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from udejax.analysis.fairness import PROBLEM, common_problems, warn_if_unequal

OUTCOMES = {"+": "better", "-": "worse", "=": "tie"}


def wilcoxon(
    frame: pd.DataFrame, reference: str, *, alpha: float = 0.05, holm: bool = False
) -> pd.DataFrame:
    """Mean errors, with a two-sided rank-sum test of each algorithm against `reference`.

    A row for each problem and algorithm; `sign` is + where the algorithm is the better one.
    `holm` corrects each algorithm's p-values over the functions of a suite and dimension.
    """
    check_reference(frame, reference)
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha}")
    warn_if_unequal(frame)
    rows = []
    for problem, runs in frame[[*PROBLEM, "algorithm", "error"]].groupby(PROBLEM):
        errors = {
            name: cell.to_numpy() for name, cell in runs.groupby("algorithm", sort=False)["error"]
        }
        for name, own in errors.items():
            tested = name != reference and reference in errors
            p, lower = _rank_sum(own, errors[reference]) if tested else (np.nan, False)
            with np.errstate(invalid="ignore"):
                spread = own.std(ddof=1) if len(own) > 1 else np.nan
            rows.append((*problem, name, len(own), own.mean(), spread, p, lower))
    table = pd.DataFrame(rows, columns=[*PROBLEM, "algorithm", "runs", "mean", "std", "p", "lower"])
    if holm:
        table["p"] = table.groupby(["suite", "dim", "algorithm"])["p"].transform(_holm)
    signs = np.where(table["p"] < alpha, np.where(table.pop("lower"), "+", "-"), "=")
    return table.assign(sign=np.where(table["p"].isna(), "", signs))


def check_reference(frame: pd.DataFrame, reference: str) -> None:
    if reference not in (names := frame["algorithm"].unique().tolist()):
        raise ValueError(
            f"No results for the reference {reference!r}; there are {', '.join(names)}"
        )


def _rank_sum(first: np.ndarray, second: np.ndarray) -> tuple[float, bool]:
    """The p-value, corrected for ties, and whether `first` tends lower."""
    if (first == first[0]).all() and (second == first[0]).all():
        return 1.0, False
    test = stats.mannwhitneyu(first, second)
    return float(test.pvalue), bool(test.statistic < len(first) * len(second) / 2)


def _holm(p: pd.Series) -> pd.Series:
    rising = p.dropna().sort_values()
    return (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1).reindex(p.index)


def totals(table: pd.DataFrame) -> pd.DataFrame:
    """How often each algorithm of a `wilcoxon` table is better, worse, or tied."""
    tested = table[table["sign"] != ""]
    marks = tested.assign(**{word: tested["sign"] == sign for sign, word in OUTCOMES.items()})
    return marks.groupby(["suite", "dim", "algorithm"], sort=False)[list(OUTCOMES.values())].sum()


class Friedman(NamedTuple):
    ranks: pd.Series
    """Each algorithm's mean rank by mean error; 1 is best."""
    p: float
    """NaN for fewer than three algorithms."""
    problems: int


def friedman(frame: pd.DataFrame) -> Friedman:
    """Friedman's ranks and test, over the problems that all algorithms ran."""
    warn_if_unequal(frame)
    means = common_problems(frame).groupby([*PROBLEM, "algorithm"])["error"].mean().unstack()
    ranks = means.rank(axis=1)
    testable = means.shape[1] > 2 and (ranks.nunique(axis=1) > 1).any()
    p = stats.friedmanchisquare(*ranks.to_numpy().T).pvalue if testable else np.nan
    return Friedman(ranks.mean().sort_values(kind="stable"), float(p), len(means))


def competition_ranking(frame: pd.DataFrame) -> pd.DataFrame:
    """CEC 2022's ranking: a point for each run of another entry that a run beats, half for a tie.

    The lower final error wins; of two solved runs, the one solved sooner.
    """
    warn_if_unequal(frame)
    points = pd.Series(0.0, frame["algorithm"].unique())
    most = points.copy()
    for _, runs in common_problems(frame).groupby(PROBLEM):
        by_time = stats.rankdata(_time_to_solution(runs), "dense") * (runs["error"] == 0)
        order = stats.rankdata(runs["error"], "dense") * (len(runs) + 1) + by_time
        ranks = pd.Series(stats.rankdata(-order), runs["algorithm"]).groupby(level=0)
        # A rank sum, less what an entry's runs score against each other.
        points += ranks.sum() - ranks.size() * (ranks.size() + 1) / 2
        most += ranks.size() * (len(runs) - ranks.size())
    table = pd.DataFrame({"points": points, "share": points / most})
    table["place"] = table["share"].rank(ascending=False, method="min").astype("Int64")
    return table.rename_axis("algorithm").sort_values("place", kind="stable")


def _time_to_solution(runs: pd.DataFrame) -> np.ndarray:
    """Evaluations used; if a file gives only its budget, the first mark that shows a solution."""
    used = runs["evaluations"].fillna(np.inf).to_numpy(float, copy=True)
    if "trace_error" in runs:
        for i, (marks, errors) in enumerate(
            zip(runs["trace_evaluations"], runs["trace_error"], strict=True)
        ):
            if isinstance(errors, np.ndarray) and errors[-1] == 0 and used[i] >= marks[-1]:
                used[i] = marks[np.argmax(errors == 0)]
    return used
