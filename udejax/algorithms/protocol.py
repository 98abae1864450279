"""The one interface between the drivers and every algorithm."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from udejax.algorithms.fitting.trust_region import Linearization
from udejax.population.evidence import Convergence
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.minima import Minima
from udejax.support.arrays import AnyArray
from udejax.support.pytree import part, static

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32

REAL, INTEGER, CHOICE = range(3)
MOST_MEMBERS = 8
Flag = bool | Array


@part
class ProblemSpec:
    """What an algorithm is told about the problem before it begins.

    Attributes:
        box: A (lower, upper) row for each variable. The driver rounds integers and undoes log
            scales, so an algorithm may treat the box as continuous.
        x0: Rows to evaluate first, or None.
        kinds: For each variable 0 if it is real, 1 if an integer, and 2 if a choice.
        limits: The least value of each constraint, and in a second row the greatest.
        gradients: Whether exact gradients can be asked for.
        goals: How many objectives there are.
        residuals: How many residuals an evaluation gives.
        decoder: Called with searched rows and 0, it gives the user's points; `searched` goes back.
        linear: The linear constraints on the user's points as `matrix`, `low` and `high`, or None.
        noisy: 0, or for a noisy function the least batch that keeps the workers busy.
        spread: If bounds are open or generous, how far from `x0` each variable is likely to be.
    """

    box: Any
    x0: Any
    kinds: Any
    limits: Any
    gradients: Any = False
    goals: int = static(default=1)
    residuals: int = static(default=0)
    decoder: Any = None
    linear: Any = None
    spread: Any = None
    noisy: int = static(default=0)

    @classmethod
    def in_box(cls, box: AnyArray, x0: Any = None) -> ProblemSpec:
        """Real variables, one objective and no constraints."""
        return cls(box, x0, np.full(len(box), REAL, np.int8), np.zeros((2, 0)))

    def is_given(self, state: State, proposal: Proposal, archive: FixedArchive | None) -> Array:
        """Which rows of a proposal are points of `x0`."""
        count = 0 if self.x0 is None or (archive and archive.pending) else len(self.x0)
        return state.evaluations + jnp.arange(len(proposal.x)) < count

    def rounded(self, x: Array) -> Array:
        """Searched points with their integers and options at the values that they stand for."""
        if self.decoder is None or self.decoder.integer is None:
            return x
        return jnp.where(self.kinds == REAL, x, self.decoder.searched(self.decoder(x, 0)))

    def without_x0(self) -> ProblemSpec:
        return dataclasses.replace(self, x0=None)


class Proposal(NamedTuple):
    """A batch of points to evaluate. Its shapes are the same in every batch of a run.

    Attributes:
        x: The points, all inside the box.
        size: How many of the first rows count.
        own: For each row, whether the search made it. False for starting points.
        notes: Any arrays that the algorithm wants back with the values.
        needs_gradients: Whether the batch is one point, whose exact gradients are wanted too.
        noise_keys: For each row, two numbers under 2^24 from which a noisy function's key is made.
        is_differencing: Whether the points are finite differences, which say nothing by themselves.
    """

    x: Float[Array, "n dim"]
    size: Int32[Array, ""]
    own: Bool[Array, " n"]
    notes: Any = None
    needs_gradients: Bool[Array, ""] | None = None
    noise_keys: AnyArray | None = None
    is_differencing: Any = None

    @classmethod
    def of(cls, x: Array, size: ArrayLike | None = None, own: ArrayLike = True) -> Proposal:
        """A proposal of the first `size` rows of `x`; of all by default."""
        count = jnp.asarray(len(x) if size is None else size, jnp.int32)
        return cls(x, count, jnp.full(len(x), own, bool))

    @property
    def differences(self) -> Array:
        """Which rows are finite differences."""
        return self.own & (False if self.is_differencing is None else self.is_differencing)


class Gradients(NamedTuple):
    """Of the objective, and in the rows of `jacobian` of each constraint."""

    gradient: Array
    jacobian: Array


class Evaluations(NamedTuple):
    """A proposal with its results.

    Attributes:
        x, size, own, notes: As proposed. But the driver may put another point in a row's place,
            such as one that the user told it, and `own` is then False. `size` is 0 for a run that
            has stopped while others go on.
        fitness: One number a row that orders the points, lowest first. It follows the
            feasibility rules, and is infinite where an evaluation failed.
        fun: The objective; of several goals, the first.
        violation: The summed violation, or None without constraints.
        constraints: A column for each constraint, if its `Needs` ask for them.
        gradients: At the first row, if they were asked for. Several goals have a row each.
        outputs: The residuals or goals of the first `output_rows` rows, or None.
        linearization: Of the residuals at the first row, if its gradients were asked for.
    """

    x: Float[Array, "n dim"]
    size: Int32[Array, ""]
    own: Bool[Array, " n"]
    notes: Any
    fitness: Float[Array, " n"]
    fun: Float[Array, " n"]
    violation: Float[Array, " n"] | None
    constraints: Float[Array, "n constraints"]
    gradients: Gradients | None = None
    outputs: Float[Array, "rows outputs"] | None = None
    linearization: Linearization | None = None

    @classmethod
    def of(cls, proposal: Proposal, fitness: Array) -> Evaluations:
        """For a problem without constraints."""
        return cls(*proposal[:4], fitness, fitness, None, proposal.x[:, :0])

    @property
    def has_skipped_point(self) -> Array:
        """Whether an infeasible point has +inf for its objective, as in SciPy's DE."""
        if self.violation is None:
            return jnp.bool_(False)
        counts = jnp.arange(len(self.x)) < self.size
        return (counts & (self.violation > 0) & jnp.isposinf(self.fun)).any()

    def head(self, n: int) -> Evaluations:
        """Cut to `n` rows, for an inner algorithm whose batches are narrower."""
        whole = {name: getattr(self, name) for name in ("notes", "gradients", "linearization")}
        rows = self._replace(**dict.fromkeys(whole))  # type: ignore[arg-type]
        rows = jax.tree.map(lambda a: a[:n] if a.ndim else a, rows)
        return rows._replace(**whole)


class State(Protocol):
    """The counters that every algorithm's state has, as int32 arrays, beside its own fields."""

    @property
    def evaluations(self) -> Array:
        """The sum of the sizes that it has observed."""

    @property
    def generations(self) -> Array:
        """Reported as `nit`."""

    @property
    def past_capacity(self) -> Array:
        """Selections that a bounded store could not serve; 0 if it has no store."""


def no_counts() -> dict[str, Array]:
    """The counters of a first `State`, as keywords."""
    return dict.fromkeys(["evaluations", "generations", "past_capacity"], jnp.int32(0))


class Estimate(NamedTuple):
    """The best point of a noisy function, with means of repeated evaluations."""

    row: Array
    """Its row in the batch just observed, or -1."""
    fun: Array
    violation: Array
    stderr: Array
    margin: Array
    """By how much `fun` must beat a target."""
    given: Array
    """False until there is a first estimate."""


class Lineage(NamedTuple):
    """Which independent search makes the next batch."""

    member: Any
    """Searches that take turns differ in this, which is below `MOST_MEMBERS`."""
    number: Any
    """It grows with each new search, and is -1 for one that builds on another's finds."""
    starts: Any = 1
    """For how many starts of a descent it counts. One that has a population is worth several."""


class Ending(NamedTuple):
    """Where a search has ended, or would have."""

    x: Array
    fitness: Array
    is_minimum: Array
    """False on a plateau."""


class Needs(NamedTuple):
    """What an algorithm asks of the driver. It is known before anything is compiled.

    Attributes:
        width: The rows of its proposals. A member of a portfolio must state them.
        archive_size: How many of the latest evaluations `propose` is to get; with 0 it gets None.
        output_rows: For how many of a batch's first rows `observe` is to get residuals or goals.
        reads_constraints: It gets each constraint's limits and values, and may ask for exact
            gradients by `Proposal.needs_gradients`.
        projection: Its points are moved onto the linear constraints.
        rescaling: The outer parts of a very wide box are searched on a log scale.
        new_points: Where there are integers, it pays for no point twice.
        skips_repeats: On the host, a point that comes again gets its old value and is not counted.
        evidence: The evidence for convergence is gathered even without `tol`.
        local_solver: A solver beside it makes the descents for that evidence. If False, it makes
            them itself, by `Descender.descend_from`.
        full_batches: Its batches are filled up with spare points to the number of workers.
    """

    width: int | None = None
    archive_size: int = 0
    output_rows: int = 0
    reads_constraints: bool = False
    projection: bool = False
    rescaling: bool = False
    new_points: bool = False
    skips_repeats: bool = False
    evidence: bool = False
    local_solver: bool = True
    full_batches: bool = False


FEW_EVALUATIONS = Needs(
    reads_constraints=True,
    projection=True,
    rescaling=True,
    new_points=True,
    evidence=True,
    full_batches=True,
)
"""All that saves evaluations. The paper's algorithms take none of it, and so stay as published."""


class Info(NamedTuple):
    """What an algorithm can report of its state.

    Attributes:
        lineage: None if it makes no independent searches, whose agreement `tol` could judge.
        ending: Of the first member's last search, if that says more than its lowest point does.
        convergence: The evidence so far, which the wrapper `Confirming` gathers.
        minima: The distinct minima that it knows.
        estimate: The point to report, where the lowest value would be just luck.
        is_exhausted: Every point of the space has been evaluated.
        has_spares: `propose` can give a point for a free worker, if the archive has `pending`.
        has_gradients: It uses exact gradients.
        has_reals: Some real variable can move.
        is_stuck: It would gain little by going on, so a portfolio may end its turn.
        has_free_minimum: Its best point is a finished minimum at which no constraint is active.
    """

    lineage: Lineage | None = None
    ending: Ending | None = None
    convergence: Convergence | None = None
    minima: Minima | None = None
    estimate: Estimate | None = None
    is_exhausted: Flag = False
    has_spares: Flag = False
    has_gradients: Flag = False
    has_reals: Flag = True
    is_stuck: Flag = False
    has_free_minimum: Flag = False


class Algorithm(ABC):
    """A search as three pure functions. Subclass it, and decorate the class with `part`.

    The other methods have defaults that suit most algorithms. docs/architecture.md has an example.
    """

    @abstractmethod
    def begin(self, key: Array, spec: ProblemSpec) -> Any:
        """The first state: a pytree of arrays with the counters of `State`."""

    @abstractmethod
    def propose(self, state: Any, archive: FixedArchive | None) -> Proposal:
        """The next batch. It is the same every time for one state and archive."""

    @abstractmethod
    def observe(self, state: Any, evaluations: Evaluations) -> Any:
        """The state after a batch. A batch of size 0 must change nothing."""

    def needs(self, dim: int) -> Needs:
        """By default `archive_size`, `output_rows` and `reads_constraints`, where it has them."""
        return Needs(
            archive_size=self.archive_size(dim) if hasattr(self, "archive_size") else 0,
            output_rows=self.output_rows(dim) if hasattr(self, "output_rows") else 0,
            reads_constraints=getattr(self, "reads_constraints", False),
        )

    def info(self, state: Any) -> Info:
        """By default its `lineage`, if it has that method."""
        return Info(lineage=self.lineage(state)) if hasattr(self, "lineage") else Info()

    def receive(self, state: Any, incumbent: Incumbent) -> Any:
        """The state once it knows of a point that was found elsewhere."""
        return state

    def suited_to(self, spec: ProblemSpec) -> Algorithm:
        """The algorithm to run, chosen before anything is compiled."""
        return self

    @property
    def is_large(self) -> bool:
        """Whether it branches in every batch. That changes only how it is compiled."""
        return False


def may_have_lineage(algorithm: Algorithm) -> bool:
    """As far as can be told without a state."""
    return type(algorithm).info is not Algorithm.info or hasattr(algorithm, "lineage")


def archive_after(archive: FixedArchive, proposal: Proposal, told: Evaluations) -> FixedArchive:
    counts = (jnp.arange(len(told.x)) < told.size) & ~proposal.differences
    return archive.add(counts, told.x, told.fun, told.violation, told.fitness, told.constraints)


def width_of(algorithm: Algorithm, state: Any, dim: int, dtype: DTypeLike) -> int:
    needs = algorithm.needs(dim)

    def points() -> Array:
        return algorithm.propose(state, FixedArchive.empty(needs.archive_size, dim, dtype)).x

    return needs.width or len(jax.eval_shape(points))
