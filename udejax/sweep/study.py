"""One algorithm on problems of one dimension."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.auto import EDITION, AutoScheduler
from udejax.storage.descriptions import describe
from udejax.sweep.identity import identity_of
from udejax.sweep.usercode import Source


class Subject(NamedTuple):
    suite: str
    function: int
    dim: int
    objective: Callable[..., Any]
    bounds: Any
    optimum: float | None
    box: str | None = None
    """A digest of the bounds of a user's problem, to notice when they change."""

    @property
    def has_instances(self) -> bool:
        """Whether run i is on instance i + 1, as in BBOB."""
        return self.suite == "bbob" and self.box is None

    def __str__(self) -> str:
        return f"{self.suite}{'' if self.box else f' F{self.function}'}, D = {self.dim}"


@dataclass(frozen=True, eq=False)
class Study:
    label: str
    algorithm: AnyAlgorithm
    subjects: tuple[Subject, ...]
    budget: int
    runs: int
    seed: int
    record: bool
    sources: tuple[Source, ...] = ()
    """The user's files, as they were when this was planned."""
    _identities: dict[int, dict[str, Any]] = field(default_factory=dict, init=False)

    def settings(self, subject: Subject) -> dict[str, Any]:
        """What decides a run's numbers, besides its problem and its run number."""
        protocol: dict[str, Any] = {
            "budget": self.budget,
            "seed": self.seed,
            "optimum": subject.optimum,
            "bounds": subject.box,
        }
        if isinstance(getattr(self.algorithm, "scheduler", None), AutoScheduler):
            protocol["edition"] = EDITION
        if identity := self.identity(subject.dim):
            protocol["identity"] = identity
        return protocol | describe(self.algorithm)

    def identity(self, dim: int) -> dict[str, Any]:
        if dim not in self._identities:
            self._identities[dim] = identity_of(self.algorithm, dim, self.sources)
        return self._identities[dim]
