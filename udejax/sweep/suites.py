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
from udejax.engine.blocks import LANES
from udejax.engine.compiled_driver import CompiledDriver
from udejax.engine.compiled_loop import Run, Start
from udejax.engine.stopping import Limits
from udejax.objective.evaluator import Batch
from udejax.population.feasibility import Scores
from udejax.problems.bbob_instances import Instance
from udejax.problems.coco import form_of
from udejax.problems.problem import Problem, values_of
from udejax.support.pytree import part, static


def _values(problem: Problem, points: Array, instance: Instance | None) -> Array:
    if instance is None:
        return problem(points)
    return values_of(form_of(problem.function), points, instance)


class _Suite:
    benchmark: ClassVar[bool] = True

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
    """By problem and run."""
    problems: tuple[Problem, ...] = static()

    def __call__(self, proposal: Proposal, told: Array) -> Batch:
        points = proposal.x
        everyone = lax.all_gather(points, LANES).reshape(len(self.problems), -1, *points.shape)
        values = jnp.concatenate(
            [
                jax.vmap(partial(_values, problem))(everyone[i], self._instances_of(i))
                for i, problem in enumerate(self.problems)
            ]
        )
        if self.instances is not None:
            values += self.instances.optimum.reshape(-1, 1)
        return Batch(points, Scores(values[lax.axis_index(LANES)]))

    def _instances_of(self, index: int) -> Instance | None:
        return jax.tree.map(lambda array: array[index], self.instances)


def lanes_of(problems: int, numbers: Sequence[int]) -> list[tuple[int, int]]:
    """The problem and run of each lane. Every device gets the same shapes, so a run may repeat."""
    share = math.ceil(len(numbers) / len(devices.devices()))
    shares = np.resize(numbers, (math.ceil(len(numbers) / share), share)).tolist()
    return [(problem, run) for runs in shares for problem in range(problems) for run in runs]


class SeveralDriver(CompiledDriver):
    """One block on each device. The `instances` and `targets` go by `lanes_of`."""

    def __init__(
        self,
        algorithm: AnyAlgorithm,
        start: Start,
        problems: tuple[Problem, ...],
        instances: list[Instance | None],
        targets: np.ndarray,
        size: int,
    ) -> None:
        def by_problem(*arrays: Any) -> np.ndarray:
            return np.reshape(arrays, (len(problems), -1, *np.shape(arrays[0])))

        self._targets = targets.reshape(-1, size)
        self._suites: list[Any] = [
            Several(jax.tree.map(by_problem, *instances[first : first + size]), problems)
            for first in range(0, len(instances), size)
        ]
        super().__init__(algorithm, start, self._suites[0])

    def block_size(self, runs: int) -> int:
        return self._targets.shape[1]

    def _take(self, blocks: list[Run]) -> None:
        optima = (each.instances and each.instances.optimum.ravel() for each in self._suites)
        self._blocks = [
            run._replace(hits=run.hits and run.hits._replace(optimum=optimum))
            for run, optimum in zip(blocks, optima, strict=True)
        ]

    def _inputs(self, index: int, block: Run, device: Any, limits: Limits) -> tuple[Any, ...]:
        return self.algorithm, self._suites[index], limits._replace(target=self._targets[index])
