"""One compiled step of a run whose batches Python evaluates: one call, and one array each way.

A portfolio offers a solo for each member: itself, without the other members' code. Each solo is
compiled at its first turn, or ahead on a second core in a long run, so a short run pays for few.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.abilities import BETWEEN_TURNS, solos, whose_turn
from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.prepared import prepared
from udejax.algorithms.protocol import Algorithm, ProblemSpec, Proposal
from udejax.backend import devices, machine
from udejax.backend.blas import one_blas_thread
from udejax.backend.compiling import Compiled
from udejax.backend.packing import Packed, packed
from udejax.engine.compiled.blocks import run_key
from udejax.engine.compiled.loop import Run, Start, absorb, next_turn
from udejax.engine.history import MOST_EVALS
from udejax.engine.memory import state_bytes
from udejax.engine.stopping import limits_of
from udejax.objective.domain import Decoder, Domain
from udejax.objective.evaluator import Batch
from udejax.objective.task import Task
from udejax.population.evidence import Convergence
from udejax.population.feasibility import Scores, merit
from udejax.population.fixed_archive import FixedArchive, UnderWay
from udejax.population.incumbent import Incumbent

_NO_LIMITS = limits_of(MOST_EVALS, None, None, np.float64)
_STATUS = 8 + len(Convergence._fields)
_SPARE_ROWS, _ROWS_UNDER_WAY = 64, 32


def _propose(algorithm: Algorithm, decoder: Decoder, run: Run) -> tuple[Proposal, Array]:
    proposal = algorithm.propose(run.search, run.archive)
    return proposal, decoder(proposal.x, run.search.evaluations)


def _step(
    algorithm: Algorithm,
    decoder: Decoder,
    state: Packed,
    batch: Packed,
    inputs: Array,
    outputs: Array | None,
) -> Any:
    """A row of `inputs` has a point's values, and then the point if it came from outside.

    The last row begins with how many rows count, and the run's evaluations outside its batches.
    """
    run, (proposal, points) = state.opened(), batch.opened()
    counted, outside = inputs[-1, :2].astype(jnp.int32)
    values, others = jnp.split(inputs[:-1], [inputs.shape[1] - points.shape[1]], axis=1)
    stays = jnp.isnan(others[:, :1])
    x = jnp.where(stays, proposal.x, decoder.searched(others))
    proposal = proposal._replace(x=x, own=proposal.own & stays[:, 0])
    told = Batch(jnp.where(stays, points, others), _scores(run, values), values[:, 2:])
    told = told._replace(outputs=outputs)
    run = run._replace(nfev=run.nfev - run.outside + outside, outside=outside)
    limits = _NO_LIMITS._replace(most=run.search.evaluations + counted)
    run = absorb(algorithm, run, proposal, told, limits)
    proposal, points = _propose(algorithm, decoder, run)
    _, own, value, idle, known = run.progress()
    flags = (
        whose_turn(algorithm, run.search),
        proposal.own.any(),
        algorithm.info(run.search).has_spares,
    )
    numbers = proposal.size, run.search.evaluations, *flags, own, value, idle
    status = jnp.array([*numbers, *(known or Convergence.none(points.dtype))], points.dtype)
    return packed(run), packed((proposal, points)), jnp.concatenate([status, points.ravel()])


def _next_turn(algorithm: Algorithm, state: Packed) -> tuple[Packed, int | Array]:
    run = next_turn(algorithm, state.opened())
    return packed(run), whose_turn(algorithm, run.search)


def _with_spares(decoder: Decoder, run: Run, rows: Array, count: Array) -> tuple[Any, Incumbent]:
    """The archive with the first `count` rows, which are as in `_step`, and their best."""
    assert run.archive is not None
    values, points = jnp.split(rows, [rows.shape[1] - len(run.best.x)], axis=1)
    x, scores = decoder.searched(points), _scores(run, values)
    counts, fitness = jnp.arange(len(x)) < count, merit(scores)
    archive = run.archive.add(counts, x, *scores, fitness, values[:, 2:])
    return archive, Incumbent.none(x[0]).after(x, fitness, count)


def _take_in(algorithm: Algorithm, decoder: Decoder, state: Packed, *spares: Array) -> Packed:
    run = state.opened()
    archive, best = _with_spares(decoder, run, *spares)
    return packed(run._replace(search=algorithm.receive(run.search, best), archive=archive))


def _spare(
    algorithm: Algorithm, decoder: Decoder, state: Packed, out: UnderWay, *spares: Array
) -> Array:
    run = state.opened()
    archive = _with_spares(decoder, run, *spares)[0]
    archive = archive._replace(pending=out._replace(x=decoder.searched(out.x)))
    return decoder._replace(given=None)(algorithm.propose(run.search, archive).x, 0)[0]


def _scores(run: Run, values: Array) -> Scores:
    return Scores(values[:, 0], None if run.pending.violation is None else values[:, 1])


_propose_compiled, _step_compiled = Compiled(_propose), Compiled(_step, donate=2)
_next_turn_compiled = Compiled(_next_turn, donate=1)
_take_in_compiled, _spare_compiled = Compiled(_take_in, donate=2), Compiled(_spare)


def _solo_step(
    parts: Any, kinds: tuple[Run, Packed], inputs: np.ndarray, turn: int
) -> tuple[Callable[..., Any], Packed]:
    """A member's compiled step, and a batch for it that no step can complete."""
    (place, algorithm, decoder), (run, state) = parts, kinds
    solo = solos(algorithm, run.best.x.shape[0])[turn]
    shapes = _propose_compiled.shapes(place, solo, decoder, run)
    proposal, points = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    blank = packed((proposal._replace(size=np.int32(MOST_EVALS)), points), np)
    program = _step_compiled.executable(place, solo, decoder, state, blank, inputs, run.outputs)
    return functools.partial(program, *jax.tree.leaves((solo, decoder))), blank


class HostStepper:
    """Goes on with `run`. Use it in 64-bit mode.

    Where members take turns, each has its own program, which is compiled for its first turn. If
    the stepper `compiles_ahead`, another thread begins on them at once.

    Attributes:
        points: The batch to evaluate.
        observed: The search's evaluations before it.
        known: How many of its first points the run has counted already.
        is_searching: False if the batch is all starting points, or repeats under noise.
        has_spares: Whether `spare` can be called.
        value, idle, convergence: As in `Progress`.
        constraints: How many constraints' values the algorithm reads.
        outputs: For `step` to read: the residuals or goals of the batch's first rows, or None.
    """

    _step: Callable[..., Any]
    _batch: Packed

    def __init__(
        self, algorithm: Algorithm, decoder: Decoder, run: Run, compiles_ahead: bool = False
    ) -> None:
        place, state = devices.host(), packed(run, np)
        # A copy, since each step uses its state up and the caller's run must stay whole.
        self._state = jax.device_put(state, place.whole, may_alias=False)
        self._parts = place, *place.put((algorithm, decoder))
        self.constraints = 0 if run.constraints is None else run.constraints.shape[1]
        shape = len(run.pending.fun) + 1, 2 + self.constraints + len(run.best.x)
        self._inputs = np.full(shape, np.nan)
        self.outputs = None if run.outputs is None else np.full(run.outputs.shape, np.nan)
        kinds = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (run, state))
        self._compile_solo = functools.partial(_solo_step, self._parts, kinds, self._inputs)
        self._solos: dict[int, tuple[Callable[..., Any], Packed]] = {}
        turn = int(whose_turn(algorithm, state.opened().search))
        if compiles_ahead:
            others = [n for n in range(len(solos(algorithm, len(run.best.x)))) if n != turn]
            machine.in_background(self._compile_solo, others, wanted_by=self)
        self._begin_turn(turn, int(run.outside))

    def step(self, values: np.ndarray, others: dict[int, np.ndarray], outside: int) -> None:
        """Count the batch's first rows, by their `values`. A whole batch leads on to the next.

        `others` has the points that were evaluated in place of some, by their places.
        """
        inputs, columns = self._inputs, 2 + self.constraints
        kept = columns if values.shape[1] == columns else 2
        inputs[: len(values), :kept], inputs[-1, :2] = values[:, :kept], (len(values), outside)
        for place, point in others.items():
            inputs[place, columns:] = point
        with one_blas_thread:
            arrays = *self._state.arrays(), *self._batch.arrays(), inputs
            arrays += () if self.outputs is None else (self.outputs,)
            self._state, self._batch, status = self._step(*arrays)
            status = np.asarray(status)
        inputs.fill(np.nan)
        size, observed, turn, self.is_searching, self.has_spares, *rest = status[:_STATUS].tolist()
        (own, self.value, self.idle, *known), self._outside = rest, outside
        self.convergence = Convergence(*known)
        self.observed, self.known = int(observed), int(own - observed)
        self.points = status[_STATUS:].reshape(len(inputs) - 1, -1)[: int(size)]
        if turn == BETWEEN_TURNS:
            self._state, turn = _next_turn_compiled(*self._parts[:2], self._state)
            self._begin_turn(int(turn), outside)

    def _begin_turn(self, turn: int, outside: int) -> None:
        """A turn's first step counts nothing, and only proposes."""
        if turn not in self._solos:
            self._solos[turn] = self._compile_solo(turn)
        self._step, self._batch = self._solos[turn]
        self.step(np.empty((0, 2)), {}, outside)

    def take_in(self, spares: np.ndarray) -> None:
        """Add rows of the host's archive to the algorithm's, and propose the batch anew."""
        for first in range(0, len(spares), _SPARE_ROWS):
            rows = self._as_inputs(spares[first : first + _SPARE_ROWS])
            self._state = _take_in_compiled(*self._parts, self._state, *rows)
        self.step(np.empty((0, 2)), {}, self._outside)

    def spare(self, spares: np.ndarray, out: np.ndarray, salt: int) -> np.ndarray:
        """A point that differs from those that are `out`, given the `spares` not yet taken in."""
        latest = np.zeros((_ROWS_UNDER_WAY, out.shape[1]))
        latest[: len(out)] = out[-_ROWS_UNDER_WAY:]
        pending = UnderWay(latest, np.int32(len(out)), np.int32(salt % 2**31))  # type: ignore[arg-type]
        rows = self._as_inputs(spares[-_SPARE_ROWS:])
        with one_blas_thread:
            return np.array(_spare_compiled(*self._parts, self._state, pending, *rows))

    def _as_inputs(self, table: np.ndarray) -> tuple[np.ndarray, np.int32]:
        rows, columns = np.full((_SPARE_ROWS, self._inputs.shape[1]), np.nan), 2 + self.constraints
        kept = columns if table["values"].shape[1] == columns else 2
        rows[: len(table), :kept], rows[: len(table), columns:] = (
            table["values"][:, :kept],
            table["x"],
        )
        return rows, np.int32(len(table))

    def run(self) -> Any:
        """As it stands. Its large arrays last only until the next step."""
        return self._state.on_host().opened()


def _first_point(algorithm: Algorithm, decoder: Decoder, spec: ProblemSpec, *seed: Array) -> Array:
    search, dim = algorithm.begin(run_key(*seed), spec), len(spec.box)
    archive = FixedArchive.empty(algorithm.needs(dim).archive_size, dim, spec.box.dtype)
    return decoder(algorithm.propose(search, archive).x, search.evaluations)[0]


_first_point_compiled = Compiled(_first_point)


def first_point(
    algorithm: AnyAlgorithm, words: Any, number: int, domain: Domain, task: Task
) -> np.ndarray:
    """What a run on the host evaluates first. It compiles far less than a stepper does."""
    if domain.given is not None:
        return domain.given[0]
    with jax.enable_x64(True):
        spec = dataclasses.replace(domain.spec(linear=task.linear), **task.counts)
        opener = prepared(algorithm, spec, only_opens=True)
        state_bytes(opener, Start(spec), 1, devices.host())
        arguments = opener, domain.decoder, spec, np.asarray(words), np.uint32(number)
        return np.array(_first_point_compiled(devices.host(), *arguments))
