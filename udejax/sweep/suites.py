"""A suite's functions inside the loop: any one of them, or several at once on an accelerator."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.protocol import Proposal
from udejax.backend import devices
from udejax.backend.barriers import computed
from udejax.engine.compiled.blocks import LANES, layout
from udejax.engine.compiled.driver import CompiledDriver
from udejax.engine.compiled.loop import Run, Start
from udejax.engine.stopping import Limits
from udejax.objective.evaluator import Batch
from udejax.population.feasibility import Scores
from udejax.problems.bbob_instances import Instance
from udejax.problems.coco import form_of
from udejax.problems.problem import Problem, values_of
from udejax.problems.together import values_together
from udejax.support.pytree import part, static


def _values(problem: Problem, points: Array, instance: Instance | None) -> Array:
    if instance is None:
        return problem(points)
    return values_of(form_of(problem.function), points, instance)


class _Suite:
    benchmark: ClassVar[bool] = True

    @property
    def place(self) -> devices.Place:
        return devices.default()

    def evaluator(self, rows: int, gradients: bool) -> Any:
        return self


@part
class OneOf(_Suite):
    """Any function of a suite, chosen at run time, so that one compilation serves them all."""

    index: Any
    instance: Instance | None
    problems: tuple[Problem, ...] = static()

    def __call__(self, proposal: Proposal, told: Array) -> Batch:
        points = proposal.x
        forms = [partial(_values, problem) for problem in self.problems]
        values = lax.switch(self.index, forms, points, self.instance)
        values = values if self.instance is None else values + self.instance.optimum
        return Batch(points, Scores(computed(values)))


@part
class Several(_Suite):
    """For a block whose lanes are as many runs of each problem. Each sees only its own lanes."""

    instances: Instance | None
    """One for each lane."""
    problems: tuple[Problem, ...] = static()

    def __call__(self, proposal: Proposal, told: Array) -> Batch:
        points = proposal.x
        everyone = lax.all_gather(points, LANES).reshape(len(self.problems), -1, *points.shape)
        if self.instances is None:
            rows = everyone.reshape(len(self.problems), -1, points.shape[1])
            values = values_together(self.problems, rows).reshape(-1, len(points))
        else:
            values = jnp.concatenate([self._of(i, own) for i, own in enumerate(everyone)])
            values += self.instances.optimum[:, None]
        return Batch(points, Scores(values[lax.axis_index(LANES)]))

    def _of(self, index: int, runs: Array) -> Array:
        own = jax.tree.map(lambda a: a[index * len(runs) :][: len(runs)], self.instances)
        return jax.vmap(partial(_values, self.problems[index]))(runs, own)


def lanes_of(problems: int, numbers: Sequence[int], shares: int) -> list[tuple[int, int]]:
    """The problem and run of each lane. Each device has every problem, and a share of the runs."""
    each = (own.flat for own in layout(numbers, math.ceil(len(numbers) / shares)))
    return [(p, int(run)) for runs in map(list, each) for p in range(problems) for run in runs]


class SeveralDriver(CompiledDriver):
    """One block for all. The suite's instances and the `targets` go by `lanes_of`."""

    def __init__(
        self,
        algorithm: AnyAlgorithm,
        start: Start,
        suite: Several,
        targets: np.ndarray,
        place: devices.Place,
    ) -> None:
        super().__init__(algorithm, start, suite)
        self.place, self._by_lane = place, (suite, targets)
        # Shapes are enough to compile. The arrays go to the devices as the runs begin.
        self.objective, self._targets = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place.by_run), self._by_lane
        )

    def _lay_out(self, runs: int) -> int:
        self.working_bytes(runs)  # It compiles both programs at once.
        return runs

    def _take(self, blocks: list[Run]) -> None:
        self.objective, self._targets = jax.device_put(self._by_lane, self.place.by_run)
        (block,), instances = blocks, self._by_lane[0].instances
        optima: Any = instances and jax.device_put(instances.optimum.copy(), self.place.by_run)
        self._blocks = [block._replace(hits=block.hits and block.hits._replace(optimum=optima))]

    def _own(self, limits: Limits) -> Limits:
        return limits._replace(target=self._targets)
