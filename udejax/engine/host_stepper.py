"""One compiled step of a run whose batches Python evaluates: one call, and one array each way."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.adapter import AnyAlgorithm, adapted
from udejax.algorithms.prepared import prepared
from udejax.algorithms.protocol import Algorithm, ProblemSpec, Proposal
from udejax.algorithms.registry import with_horizon
from udejax.backend import devices
from udejax.backend.compiling import Compiled
from udejax.backend.packing import Packed, packed
from udejax.engine.blocks import device_of, run_key
from udejax.engine.compiled_loop import Run, Start, absorb
from udejax.engine.history import MOST_EVALS
from udejax.engine.memory import state_bytes
from udejax.engine.stopping import limits_of
from udejax.objective.compiled import Batch
from udejax.objective.domain import Decoder, Domain
from udejax.population.feasibility import Scores
from udejax.population.fixed_archive import FixedArchive

_NO_LIMITS = limits_of(MOST_EVALS, None, None, np.float64)


def _propose(algorithm: Algorithm, decoder: Decoder, run: Run) -> tuple[Proposal, Array]:
    proposal = algorithm.propose(run.search, run.archive)
    return proposal, decoder(proposal.x, run.search.evaluations)


def _step(algorithm: Algorithm, decoder: Decoder, state: Packed, sheet: Array) -> Any:
    """A row of `sheet` has a point's values, and then the point if it came from outside.

    The last row begins with how many rows count, and the run's evaluations outside its batches.
    """
    run, proposal, points = state.opened()
    counted, outside = sheet[-1, :2].astype(jnp.int32)
    values, others = jnp.split(sheet[:-1], [sheet.shape[1] - points.shape[1]], axis=1)
    stays = jnp.isnan(others[:, :1])
    x = jnp.where(stays, proposal.x, decoder.searched(others))
    proposal = proposal._replace(x=x, own=proposal.own & stays[:, 0])
    scores = Scores(values[:, 0], None if run.pending.violation is None else values[:, 1])
    batch = Batch(jnp.where(stays, points, others), scores, values[:, 2:])
    run = run._replace(nfev=run.nfev - run.outside + outside, outside=outside)
    limits = _NO_LIMITS._replace(most=run.search.evaluations + counted)
    run = absorb(algorithm, run, proposal, batch, limits)
    proposal, points = _propose(algorithm, decoder, run)
    numbers = proposal.size, run.search.evaluations, proposal.own.any(), *run.progress()[1:]
    news = jnp.concatenate([jnp.array(numbers, points.dtype), points.ravel()])
    return packed((run, proposal, points)), news


_propose_compiled, _step_compiled = Compiled(_propose), Compiled(_step, donate=2)


class HostStepper:
    """Goes on with `run`. Use it in 64-bit mode.

    Attributes:
        points: The batch to evaluate.
        observed: The search's evaluations before it.
        known: How many of its first points the run has counted already.
        is_searching: False if the batch is all starting points, or repeats under noise.
        value, idle: As in `Progress`.
        constraints: How many constraints' values the algorithm reads.
    """

    def __init__(self, algorithm: Algorithm, decoder: Decoder, run: Run) -> None:
        device = device_of(run)
        shapes = _propose_compiled.shapes(device, algorithm, decoder, run)
        proposal, points = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        self.constraints = 0 if run.constraints is None else run.constraints.shape[1]
        self._sheet = np.full((len(points) + 1, 2 + self.constraints + points.shape[1]), np.nan)
        # The first step counts nothing, and only proposes.
        state = packed((run, proposal._replace(size=np.int32(MOST_EVALS)), points), np)
        program = _step_compiled.executable(device, algorithm, decoder, state, self._sheet)
        # A copy, since each step uses its state up and the caller's run must stay whole.
        self._state = jax.device_put(state, device, may_alias=False)
        parts = jax.tree.leaves(jax.device_put((algorithm, decoder), device))
        self._step = functools.partial(program, *parts)
        self.step(np.empty((0, 2)), {}, int(run.outside))

    def step(self, values: np.ndarray, others: dict[int, np.ndarray], outside: int) -> None:
        """Count the batch's first rows, by their `values`. A whole batch leads on to the next.

        `others` has the points that were evaluated in place of some, by their places.
        """
        sheet, columns = self._sheet, 2 + self.constraints
        kept = columns if values.shape[1] == columns else 2
        sheet[: len(values), :kept], sheet[-1, :2] = values[:, :kept], (len(values), outside)
        for place, point in others.items():
            sheet[place, columns:] = point
        self._state, news = self._step(*self._state.arrays(), sheet)
        news = np.asarray(news)
        sheet.fill(np.nan)
        size, observed, self.is_searching, own, self.value, self.idle = news[:6].tolist()
        self.observed, self.known = int(observed), int(own - observed)
        self.points = news[6:].reshape(len(sheet) - 1, -1)[: int(size)]

    def run(self) -> Any:
        """As it stands. Its large arrays last only until the next step."""
        return self._state.on_host().opened()[0]


def _first_point(algorithm: Algorithm, decoder: Decoder, spec: ProblemSpec, *seed: Array) -> Array:
    search, dim = algorithm.begin(run_key(*seed), spec), len(spec.box)
    archive = FixedArchive.empty(algorithm.archive_size(dim), dim, spec.box.dtype)
    return decoder(algorithm.propose(search, archive).x, search.evaluations)[0]


_first_point_compiled = Compiled(_first_point)


def first_point(algorithm: AnyAlgorithm, words: Any, number: int, domain: Domain) -> np.ndarray:
    """What a run on the host evaluates first. It compiles far less than a stepper does."""
    if domain.given is not None:
        return domain.given[0]
    with jax.enable_x64(True):
        spec = domain.spec()
        opener = prepared(with_horizon(adapted(algorithm).opener(len(domain.box)), 1), spec)
        state_bytes(opener, Start(spec), 1)
        arguments = opener, domain.decoder, spec, np.asarray(words), np.uint32(number)
        return np.array(_first_point_compiled(devices.devices()[0], *arguments))
