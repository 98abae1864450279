"""What the study scripts share: calling the command, keeping results, and printing Markdown."""

import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from udejax import analysis
from udejax.cli import main


def udejax(*words: object) -> None:
    print("udejax", *words, file=sys.stderr)
    if code := main([str(word) for word in words]):
        sys.exit(code)


def kept(path: Path, compute: Callable[..., Any], *arguments: Any) -> Any:
    """Computed once and then read from `path`, which makes a study resumable."""
    if not path.exists():
        text = json.dumps(compute(*arguments))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def paired(frame: pd.DataFrame, algorithm: str, versus: str) -> pd.DataFrame:
    """The runs of the two, on the problems that both ran."""
    pair = frame[frame["algorithm"].isin([algorithm, versus])]
    return pair[pair.groupby(["suite", "dim", "function"])["algorithm"].transform("nunique") == 2]


def score(frame: pd.DataFrame, algorithm: str, versus: str, exact: bool = False) -> str:
    """Better / worse / tie, by Wilcoxon's test over the problems that both ran."""
    pair = paired(frame, algorithm, versus)
    if pair.empty:
        return ""
    return "/".join(map(str, analysis.totals(analysis.wilcoxon(pair, versus, exact=exact)).sum()))


def markdown(title: str, head: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    head = list(head)
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [head, ["---"] * len(head), *rows]]
    return f"## {title}\n\n" + "\n".join(lines) + "\n\n"


class CalledBack:
    """An outside function inside the compiled loop, whose steps cost less than the host's.

    One object serves many functions in turn, so that the loop is compiled once for each shape.
    """

    def __init__(self, *shape: int) -> None:
        self.shape = shape
        self.function: Callable[[np.ndarray], Any] = np.asarray
        # JAX knows a callback by its identity.
        self._callback = lambda x: self._at(np.asarray(x))

    def __call__(self, x: Any) -> Any:
        if not isinstance(x, jax.core.Tracer):
            return self._at(np.asarray(x))
        shape = jax.ShapeDtypeStruct(self.shape, x.dtype)
        return jax.pure_callback(self._callback, shape, x, vmap_method="expand_dims")

    def _at(self, x: np.ndarray) -> np.ndarray:
        # Short batches are filled up with copies of a row.
        rows = x.reshape(-1, x.shape[-1])
        is_new = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
        values = np.asarray(self.function(rows[is_new]), x.dtype)[is_new.cumsum() - 1]
        return values.reshape(x.shape[:-1] + self.shape)
