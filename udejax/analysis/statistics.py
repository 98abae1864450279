"""Tests and ranks of final errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from udejax.analysis.fairness import PROBLEM, common_problems, warn_if_unequal

OUTCOMES = {"+": "better", "-": "worse", "=": "tie"}
_SAME = 1e-6


def wilcoxon(
    frame: pd.DataFrame,
    reference: str,
    *,
    alpha: float = 0.05,
    holm: bool = False,
    exact: bool = False,
) -> pd.DataFrame:
    """Test, on each problem, whether each algorithm's final errors differ from a reference's.

    The test is the two-sided rank-sum test (Wilcoxon, 1945; Mann and Whitney, 1947), corrected for
    ties.

    Args:
        frame: Runs from `load`, or any frame with the columns `suite`, `dim`, `function`,
            `algorithm` and `error`.
        reference: The name of the algorithm that the others are tested against.
        alpha: The significance level.
        holm: Correct each algorithm's p-values over the functions of a suite and dimension, by the
            method of Holm (1979).
        exact: Let differences of rounding count. Otherwise errors that agree to six digits tie, as
            those in one local optimum do.

    Returns:
        A frame with a row for each problem and algorithm. It has the number of `runs`, the `mean`
        and `std` of the errors, the p-value `p`, and a `sign`. That is "+" where the algorithm is
        better than the reference, "-" where it is worse, "=" where the test finds no difference,
        and empty where there was no test.

    Example:
        >>> import pandas as pd
        >>> from udejax.analysis import wilcoxon
        >>> runs = {"algorithm": ["new"] * 5 + ["old"] * 5, "error": range(10)}
        >>> frame = pd.DataFrame(runs).assign(suite="mine", dim=10, function=1)
        >>> wilcoxon(frame, "old")[["algorithm", "mean", "p", "sign"]].round(3)
          algorithm  mean      p sign
        0       new   2.0  0.008    +
        1       old   7.0    NaN
    """
    check_reference(frame, reference)
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha}")
    warn_if_unequal(frame)
    rows = []
    for problem, runs in frame[[*PROBLEM, "algorithm", "error"]].groupby(PROBLEM):
        errors, names = runs["error"].to_numpy(), runs["algorithm"].to_numpy()
        for name in dict.fromkeys(names):
            own, versus = errors[names == name], errors[names == reference]
            pooled = np.append(own, versus) if exact else _merged(np.append(own, versus))
            tested = name != reference and len(versus)
            p, lower = _rank_sum(*np.split(pooled, [len(own)])) if tested else (np.nan, False)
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


def _merged(errors: np.ndarray) -> np.ndarray:
    """Each error as the least of its group. Rounding to digits would split a group at random."""
    merged, least = np.array(errors, float), np.nan
    for i in np.argsort(merged):
        if not merged[i] <= least + _SAME * abs(least):
            least = merged[i]
        merged[i] = least
    return merged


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
    """Count the problems on which each algorithm is better than the reference, worse, or tied.

    Args:
        table: The frame that `wilcoxon` returned.

    Returns:
        A frame indexed by suite, dimension and algorithm, with the columns `better`, `worse` and
        `tie`.

    Example:
        >>> import pandas as pd
        >>> from udejax.analysis import totals, wilcoxon
        >>> runs = {"algorithm": ["new"] * 5 + ["old"] * 5, "error": range(10)}
        >>> frame = pd.DataFrame(runs).assign(suite="mine", dim=10, function=1)
        >>> totals(wilcoxon(frame, "old")).loc["mine", 10, "new"].to_dict()
        {'better': 1, 'worse': 0, 'tie': 0}
    """
    tested = table[table["sign"] != ""]
    marks = tested.assign(**{word: tested["sign"] == sign for sign, word in OUTCOMES.items()})
    return marks.groupby(["suite", "dim", "algorithm"], sort=False)[list(OUTCOMES.values())].sum()


class Friedman(NamedTuple):
    ranks: pd.Series
    """Each algorithm's mean rank by mean error; 1 is best."""
    p: float
    """NaN for fewer than three algorithms."""
    problems: int

    def critical_difference(self, alpha: float = 0.05) -> float:
        """How far apart two mean ranks must be to differ, by Nemenyi's test."""
        k = len(self.ranks)
        spread = stats.studentized_range.ppf(1 - alpha, k, np.inf)
        return float(spread * np.sqrt(k * (k + 1) / (12 * self.problems)))


def friedman(frame: pd.DataFrame, *, exact: bool = False) -> Friedman:
    """Rank the algorithms on each problem by mean error, and test whether their ranks differ.

    The test is that of Friedman (1937). Demsar (2006) describes its use for comparing algorithms,
    together with the critical difference of Nemenyi (1963).

    Args:
        frame: Runs from `load`. Only problems that all algorithms ran count.
        exact: Let differences of rounding count. Otherwise errors that agree to six digits tie, as
            those in one local optimum do.

    Returns:
        A named tuple of the mean `ranks`, in which 1 is best, the p-value `p`, and the number of
        `problems`. The p-value is NaN for fewer than three algorithms, or if all tie everywhere.
        The method `critical_difference(alpha)` says how far apart two mean ranks must be to differ.

    Example:
        >>> import pandas as pd
        >>> from udejax.analysis import friedman
        >>> frame = pd.DataFrame({"algorithm": list("abcabc"), "function": [1, 1, 1, 2, 2, 2]})
        >>> frame = frame.assign(suite="mine", dim=10, error=[0.1, 0.2, 0.3, 1.0, 3.0, 2.0])
        >>> result = friedman(frame)
        >>> result.ranks.to_dict(), round(result.p, 2)
        ({'a': 1.0, 'b': 2.5, 'c': 2.5}, 0.22)
    """
    warn_if_unequal(frame)
    means = common_problems(frame).groupby([*PROBLEM, "algorithm"])["error"].mean().unstack()
    if len(means) and not exact:
        means[:] = np.apply_along_axis(_merged, 1, means.to_numpy())
    ranks = means.rank(axis=1)
    testable = means.shape[1] > 2 and (ranks.nunique(axis=1) > 1).any()
    p = stats.friedmanchisquare(*ranks.to_numpy().T).pvalue if testable else np.nan
    return Friedman(ranks.mean().sort_values(kind="stable"), float(p), len(means))
