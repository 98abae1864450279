"""Runs as a checkpoint or a result holds them, before they are known to fit a call."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.objective.fingerprint import Digest, Fingerprint, Sample
from udejax.population.archive import DONE, Entry, StoredRows
from udejax.population.feasibility import best_first
from udejax.storage.snapshot import Snapshot, by_path
from udejax.support.checks import CheckpointError


class Starts(NamedTuple):
    """The `x0` of stored runs. Older files have it only in their state, as `searched` points."""

    x0: np.ndarray | None
    searched: list[np.ndarray]

    def holds(self, point: np.ndarray, searched: np.ndarray) -> bool:
        if self.x0 is not None:
            return bool((self.x0 == point).all(axis=1).any())
        return any((start == searched).all(axis=1).any() for start in self.searched)


@dataclasses.dataclass
class StoredRuns:
    title: str
    header: dict[str, Any]
    arrays: list[dict[str, np.ndarray]]
    x0: np.ndarray | None
    archives: tuple[StoredRows, ...]
    algorithm: Any
    """The object or its name; None if only its description is known."""
    journal: list[list[Entry]]
    """For each run, the evaluations that its archive lacks, finished or under way."""

    @classmethod
    def of(cls, state: Snapshot) -> "StoredRuns":
        arrays, x0 = list(state.arrays()), None if state.x0 is None else np.asarray(state.x0)
        stored = state.header(), arrays, x0, state.archives, state.algorithm
        return cls("The result to resume", *stored, [[] for _ in arrays])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.header["dtype"])

    @property
    def finished_later(self) -> int:
        return sum(entry.values is not None for entries in self.journal for entry in entries)

    @property
    def nfev(self) -> int:
        return sum(int(run[".nfev"]) for run in self.arrays) + self.finished_later

    @property
    def needs_the_host(self) -> bool:
        """Whether it holds evaluations that only the host can show to the algorithm."""
        unobserved = any(archive.unobserved for archive in self.archives)
        return bool(self.finished_later or unobserved or self.header.get("streamed"))

    @property
    def has_evidence(self) -> bool:
        """Whether the runs have gathered evidence for convergence."""
        return ".convergence.level" in self.arrays[0]

    def columns(self, name: str) -> int | None:
        """How many ".constraints" or ".outputs" the algorithm was compiled to read, if any."""
        values = self.arrays[0].get(name)
        return None if values is None else values.shape[1]

    def fingerprint(self, has_goals: bool) -> Fingerprint:
        pairs, digest = self.header["witnesses"], self.header["digest"]
        samples = [Sample(np.array(x, self.dtype), np.array(values)) for x, values in pairs]
        later = [
            Sample.of(e, has_goals) for e in self.journal[0] if e.values is not None and not e.error
        ]
        digest = digest and Digest(*(np.frombuffer(bytes.fromhex(d), np.uint8) for d in digest))
        return Fingerprint(tuple(samples + later[: 2 - len(samples)]), digest)

    def bests(self) -> list[Sample]:
        """The best point of each run that has one."""
        bests = []
        for run, entries in zip(self.arrays, self.journal, strict=True):
            scores = [run[".best.scores.fun"], run.get(".best.scores.violation", 0)]
            found = [Sample(run[".best.x"], np.array(scores, float))] * bool(run[".best.found_at"])
            if not (found and self.header["noisy"]):
                found += [Sample(e.point, e.values[:2]) for e in entries if e.values is not None]
            if found:
                bests.append(found[best_first(*np.array([each.values for each in found]).T)[0]])
        return bests

    def done(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each point of the first run that has values, with them; the latest first."""
        entries = reversed(self.journal[0])
        yield from ((e.point, e.values) for e in entries if e.values is not None and not e.error)
        for archive in self.archives[:1]:
            rows = archive.table[archive.table["status"] == DONE][::-1]
            yield from zip(rows["x"], rows["values"], strict=True)

    def starts(self) -> "Starts":
        own = [a for name, a in self.arrays[0].items() if name.endswith(".start") and a.ndim == 2]
        return Starts(self.x0, own)

    def runs(self, like: Any) -> list[Any]:
        """The runs, which must have the structure and shapes of `like`."""
        expected, structure = by_path(like), jax.tree.structure(like)
        for run in self.arrays:
            for name, model in expected.items():
                if name not in run:
                    raise CheckpointError(
                        f"{self.title} is damaged, or does not fit: it lacks {name}"
                    )
                # The start is as long as x0 was, which older files do not hold.
                free = name.endswith(".start")
                shape = run[name].shape[:1] + model.shape[1:] if free else model.shape
                if (run[name].shape, run[name].dtype) != (shape, model.dtype):
                    raise CheckpointError(
                        f"{self.title} does not fit: {name} is {run[name].shape}, not {shape}"
                    )
        return [jax.tree.unflatten(structure, [run[n] for n in expected]) for run in self.arrays]
