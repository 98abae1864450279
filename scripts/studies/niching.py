"""`optima` on the CEC 2013 niching suite, as `ioh` evaluates it: the table of docs/optima.md."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import udejax
from studies.common import CalledBack, kept, markdown

SEEDS = 1
ACCURACIES = 1e-1, 1e-2, 1e-3, 1e-4, 1e-5
_WITHIN = 1e-4
_FUNCTION = CalledBack()


def _peaks(x: np.ndarray, gaps: np.ndarray, accuracy: float, radius: float) -> int:
    """The competition's count: best first, each beyond the radius from those already counted."""
    counted: list[np.ndarray] = []
    for point in x[gaps <= accuracy]:
        if all(np.linalg.norm(point - other) > radius for other in counted):
            counted.append(point)
    return len(counted)


def _run(row: Any, seed: int) -> dict[str, Any]:
    import ioh

    problem = ioh.get_problem(1100 + row.function, 1, row.dim, ioh.ProblemClass.CEC2013)
    bounds = np.transpose([problem.bounds.lb, problem.bounds.ub])
    if row.function == 5:
        bounds[1] = -1.1, 1.1
    _FUNCTION.function = lambda x: -np.array(problem(x.tolist()))
    found = udejax.optima(_FUNCTION, bounds, max_evals=row.budget, seed=seed, jit=True)
    gaps, is_global = found.fun + row.best_value, found.fun <= found.fun[0] + _WITHIN
    peaks = [min(_peaks(found.x, gaps, each, row.radius), row.optima) for each in ACCURACIES]
    right = _peaks(found.x[is_global], gaps[is_global], _WITHIN, row.radius)
    return {"ratio": np.mean(peaks) / row.optima, "right": right, "returned": int(is_global.sum())}


def measure(out: Path, reference: Path) -> str:
    jax.config.update("jax_enable_x64", True)
    table = pd.read_csv(reference / "cec2013-niching.csv")
    table["ratio"] = table.filter(like="pr_").mean(axis=1)
    problems, rows = table[table["algorithm"] == "RS-CMSA-ESII"], []
    for seed in range(SEEDS):
        for row in problems.itertuples():
            own = kept(out / f"f{row.function:02}-{seed}.json", _run, row, seed)
            rows.append({"function": row.function, **own})
    runs = pd.DataFrame(rows)
    ours = runs.groupby("function")["ratio"].mean()
    lines = [[f, f"{ours[f]:.3f}", f"{r:.3f}"] for f, r in problems[["function", "ratio"]].values]
    lines.append(["mean", f"{ours.mean():.3f}", f"{problems['ratio'].mean():.3f}"])
    share = runs["right"].sum() / runs["returned"].sum()
    right = f"Of those returned as global, right and distinct: {share:.1%}\n"
    return markdown("Peak ratios", ["function", "optima", "RS-CMSA-ESII"], lines) + right
