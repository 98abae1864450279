"""Writing BBOB runs as COCO's logger does, for cocopp and IOHanalyzer."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from udejax.analysis.runtimes import with_targets
from udejax.storage.files import atomic, file_name
from udejax.storage.results import SOLVED

# Only the optimum's distance is stored, so the values are written as if it were 0.
_HEADING = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt (0.000000000000e+00) + "
    "sum g_i+ | measured fitness | best measured fitness or single-digit g-values | x1 | x2...\n"
)


def export_coco(frame: pd.DataFrame, out: str | os.PathLike[str]) -> list[Path]:
    """Write BBOB runs as COCO's logger does, for cocopp and IOHanalyzer to read.

    The files hold errors, and no points.

    Args:
        frame: Runs from `load(..., traces=True)`. Those of other suites are left out.
        out: The folder to write to. Each algorithm gets a folder inside it.

    Returns:
        The paths of the files that were written.

    Raises:
        ValueError: There are no BBOB runs that record when they met their targets.

    Example:
        >>> from udejax.analysis import export_coco, load
        >>> paths = export_coco(load("bbob-results", traces=True), "coco")
        >>> [path.name for path in paths]
        ['bbobexp_f1_DIM2.dat', 'bbobexp_f1_DIM2.tdat', 'bbobexp_f1.info']
    """
    written = []
    for (algorithm, function), runs in with_targets(frame).groupby(["algorithm", "function"]):
        folder, index = Path(out) / file_name(algorithm), ""
        # These would end the name early in a line of settings.
        name = re.sub(r"""[\s'",=%\\]+""", " ", algorithm).strip()
        for dim, cell in runs.groupby("dim"):
            data, logs = f"data_f{function}/bbobexp_f{function}_DIM{dim}", list(cell.itertuples())
            text = "".join(_HEADING + _lines(run) for run in logs)
            written += [_write(folder / f"{data}.{ending}", text) for ending in ("dat", "tdat")]
            listed = (f"{r.instance:.0f}:{r.evaluations:.0f}|{_final(r):.1e}" for r in logs)
            index += (
                f"suite = 'bbob', funcId = {function}, DIM = {dim}, Precision = 1.000e-08, "
                f"algId = '{name}', coco_version = '', logger = 'bbob', "
                f"data_format = 'bbob-new2'\n% \n{data}.dat, {', '.join(listed)}\n"
            )
        written.append(_write(folder / f"bbobexp_f{function}.info", index))
    return written


def _final(run: Any) -> float:
    return run.error or max(min(run.target_errors[-1], SOLVED), 0)


def _lines(run: Any) -> str:
    """The errors where it met a target, at its marks before the end, and at the end."""
    marks, errors = getattr(run, "trace_evaluations", ()), getattr(run, "trace_error", ())
    best = {
        n: e for n, e in zip(marks, errors, strict=True) if n < run.evaluations and 0 < e < np.inf
    }
    best[run.evaluations] = _final(run)
    hits = zip(run.target_evaluations, run.target_errors, strict=True)
    best |= {n: max(error, 0) for n, error in hits if np.isfinite(n)}
    return "".join(f"{n:.0f} 0{f' {best[n]:+.16e}' * 3}\n" for n in sorted(best))


def _write(path: Path, text: str) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as file:
        file.write(text.encode())
    return path
