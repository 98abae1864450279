"""Runs that have stopped, with all that is needed to check them and go on."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.registry import horizon_of
from udejax.objective.fingerprint import Fingerprint
from udejax.population.archive import StoredRows
from udejax.storage.descriptions import describe
from udejax.support.arrays import AnyArray
from udejax.support.pytree import part, static


@part
class Snapshot:
    """Everything that `resume` needs. Its fields are not a public interface."""

    blocks: list[Any]
    algorithm: AnyAlgorithm
    seed: Any
    bounds: Any
    x0: AnyArray | None
    fingerprint: Fingerprint
    tolerances: list[Any]
    """For each constraint, that of its equalities."""
    runs: int | None = static()
    name: str | None = static()
    record: bool = static()
    scales: str = static()
    noisy: int = static()
    archives: tuple[StoredRows, ...] = static()
    """One for each run on the host."""
    failures: tuple[int, ...] = static()
    polished_at: int | None = static()
    """The evaluations of all runs together when a polish last came to its end."""
    call: str = static()
    """The name of the front door."""
    outputs: int = static(default=0)
    """How many residuals or goals the function gives."""
    devices: tuple[str, ...] = static(default=())
    """The kinds of device on which the search has stepped."""
    variables: tuple[str, ...] = static(default=())
    output_keys: tuple[str, ...] | None = static(default=None)
    """The names of the variables, and of any residuals or goals, if they have names."""

    def __repr__(self) -> str:
        return f"<state of {self.runs or 1} run(s)>"

    def __getstate__(self) -> dict[str, Any]:
        # A JAX array would come back in float32, unless 64-bit mode is on.
        return vars(self) | {"blocks": jax.device_get(self.blocks)}

    @property
    def has_evidence(self) -> bool:
        return self.blocks[0].convergence is not None

    def header(self) -> dict[str, Any]:
        """All but the arrays, in values that JSON holds."""
        horizon, best = horizon_of(self.algorithm), self.blocks[0].best
        samples, digest = self.fingerprint
        return {
            "algorithm": describe(self.algorithm),
            "name": self.name,
            "horizon": None if horizon is None else np.asarray(horizon).item(),
            "seed": np.asarray(self.seed).tolist(),
            "runs": self.runs,
            "record": self.record,
            "bounds": np.asarray(self.bounds).tolist(),
            "scales": self.scales,
            "dtype": str(best.x.dtype),
            "constrained": best.scores.violation is not None,
            "noisy": self.noisy,
            "failures": list(self.failures),
            "polished_at": self.polished_at,
            "call": self.call,
            "outputs": self.outputs,
            "devices": list(self.devices),
            "tolerances": [np.asarray(each).tolist() for each in self.tolerances],
            "variables": list(self.variables),
            "output_keys": None if self.output_keys is None else list(self.output_keys),
            "witnesses": [[np.asarray(a).tolist() for a in sample] for sample in samples],
            "digest": digest and [bytes(np.asarray(each)).hex() for each in digest],
        }

    def arrays(self) -> Iterator[dict[str, np.ndarray]]:
        """Each run's arrays by their paths."""
        return itertools.islice(self._with_repeats(), self.runs or 1)

    def _with_repeats(self) -> Iterator[dict[str, np.ndarray]]:
        for block in self.blocks:
            named = {name: np.asarray(array) for name, array in by_path(block).items()}
            for i in np.ndindex(block.nfev.shape):
                yield {name: array[(*i, ...)] for name, array in named.items()}


def by_path(run: Any) -> dict[str, Any]:
    """Renaming a field of a state needs a new checkpoint version and its migration."""
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(run)}
