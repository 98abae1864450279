"""The choices that fix a run, and that a resuming call may leave out."""

from typing import Any, NamedTuple

from udejax.algorithms.adapter import AnyAlgorithm, adapted
from udejax.algorithms.local.optax_solver import has_optax
from udejax.algorithms.registry import DEFAULT, canonical_name, read_algorithm
from udejax.algorithms.wrappers.noise import Noisy
from udejax.engine.compiled.blocks import seed_words


class Plan(NamedTuple):
    """As asked for, None means "as stored, or else the default"."""

    algorithm: Any
    seed: Any
    runs: int | None
    record: bool | None
    name: str | None = None
    noisy: int = 0
    """0, or else the least batch for which a noisy search was laid out."""

    def settled(self) -> "Plan":
        """With an algorithm object and a seed's words, and the defaults for what is left out."""
        given = DEFAULT if self.algorithm is None else self.algorithm
        return self._replace(
            algorithm=read_algorithm(given),
            seed=seed_words(0 if self.seed is None else self.seed),
            record=bool(self.record),
            name=canonical_name(given) if isinstance(given, str) else self.name,
        )

    def searcher(self) -> AnyAlgorithm:
        if self.noisy and has_optax(self.algorithm):
            raise ValueError("An Optax optimiser cannot go with noisy, which gives no gradients")
        return Noisy(adapted(self.algorithm), self.noisy) if self.noisy else self.algorithm


def check_options(noisy: bool, polish: bool, tol: Any) -> None:
    if noisy and polish:
        raise ValueError("polish cannot go with noisy: it would keep a lucky value")
    if noisy and tol is not None:
        raise ValueError("tol cannot go with noisy: no two searches end on one value")
