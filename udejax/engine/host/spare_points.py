"""Points for workers that a batch leaves free: from USHADE, which takes results in any order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.de.evolution import uniform_points
from udejax.algorithms.de.paper import ushade
from udejax.algorithms.protocol import Evaluations, ProblemSpec, Proposal
from udejax.algorithms.wrappers.restarts import OnStall, Restarts
from udejax.backend import devices
from udejax.backend.compiling import Compiled
from udejax.engine.compiled.blocks import run_key
from udejax.objective.domain import Decoder, Domain

_BATCH = 8


def _begin(algorithm: Restarts, spec: ProblemSpec, words: Array, number: Array) -> Any:
    return algorithm.begin(run_key(words, number), spec)


def _breed(
    algorithm: Restarts, decoder: Decoder, state: Any, number: Array
) -> tuple[Proposal, Array, Array, Array]:
    """One state can breed any number of batches, since each `number` has its own draws."""
    search = state.search._replace(draws=state.search.draws.at(number))
    proposal = algorithm.propose(state._replace(search=search), None)
    anywhere = uniform_points(search.draws, _BATCH, *state.box.T)
    x = jnp.where(proposal.own[:, None], proposal.x, anywhere)
    rows = proposal._replace(x=x, size=None)  # type: ignore[arg-type]
    return rows, decoder(x, 0), decoder(anywhere, 0), state.epoch.number


def _learn(algorithm: Restarts, state: Any, rows: Proposal, fitness: Array, epochs: Array) -> Any:
    # A point from before a restart would lead back to the old minimum.
    fitness = jnp.where(epochs == state.epoch.number, fitness, jnp.inf)
    return algorithm.observe(state, Evaluations.of(rows._replace(size=jnp.int32(_BATCH)), fitness))


_begin_compiled, _breed_compiled = Compiled(_begin), Compiled(_breed)
_learn_compiled = Compiled(_learn, donate=1)


class SparePoints:
    """Use it in 64-bit mode. A `feedback` is what it needs back with a point's fitness."""

    def __init__(self, domain: Domain, words: np.ndarray, number: int) -> None:
        domain = domain.without_x0()
        self._population = _BATCH * min(2 + len(domain.box) // 4, 25)
        search = ushade(gensize=_BATCH, population=self._population, keep_failed=False)
        self._algorithm = Restarts(OnStall(search, patience=30 * self._population))
        seed = np.asarray(words), np.uint32(2**31 + number % 2**31)
        self._state = self._call(_begin_compiled, domain.spec(), *seed)
        self._decoder, self._batches = domain.decoder, 0
        self._bred: list[tuple[np.ndarray, np.ndarray, Any]] = []
        self._finished: list[tuple[Any, float]] = []

    def __getstate__(self) -> dict[str, Any]:
        # A JAX array would come back in float32, unless 64-bit mode is on.
        return vars(self) | {"_state": jax.tree.map(np.array, self._state)}

    def next(self, anywhere: bool = False) -> tuple[np.ndarray, Any]:
        """A point and its feedback. One from `anywhere` in the box has None for that."""
        if not self._bred:
            self._batches += 1
            bred = self._call(_breed_compiled, self._decoder, self._state, np.int32(self._batches))
            rows, points, uniform, epoch = jax.device_get(bred)
            lessons = [(jax.tree.map(lambda a, i=i: a[i], rows), epoch) for i in range(_BATCH)]
            self._bred = list(zip(points, uniform, lessons, strict=True))
        point, uniform, feedback = self._bred.pop()
        return (uniform, None) if anywhere else (point, feedback)

    def learn(self, feedback: tuple[Proposal, np.ndarray], fitness: float) -> None:
        self._finished.append((feedback, fitness))
        if len(self._finished) == _BATCH:
            (rows, epochs), fitness = jax.tree.map(lambda *a: np.array(a), *self._finished)
            self._state = self._call(_learn_compiled, self._state, rows, fitness, epochs)
            self._finished = []

    def start_from(self, searched: np.ndarray, fitness: np.ndarray) -> None:
        """Take the first population from evaluated points."""
        # Spread over the better half, since the very best may all lie on one descent.
        better = np.argsort(fitness)[: max(len(fitness) // 2, self._population)]
        chosen = better[:: max(len(better) // self._population, 1)][: self._population]
        for x, value in zip(searched[chosen], fitness[chosen].tolist(), strict=True):
            row, epoch = self.next()[1]
            self.learn((row._replace(x=x, own=np.False_), epoch), value)

    def _call(self, program: Compiled, *args: Any) -> Any:
        return program(devices.host(), self._algorithm, *args)
