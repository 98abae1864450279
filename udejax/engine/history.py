"""What a run records about itself, at fixed evaluation counts and so at a bounded size."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.abilities import Diagnostics
from udejax.algorithms.protocol import Proposal
from udejax.backend import control
from udejax.backend.barriers import any_lane, computed, is_wide
from udejax.operators.adaptation import Controls
from udejax.population.individuals import take
from udejax.population.ordering import sort_keys

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Float32, Int32

MOST_EVALS = 2_000_000_000
"""Counters are 32-bit, so that a run needs no 64-bit mode."""


@functools.cache
def default_marks() -> np.ndarray:
    """Sixteen marks to each doubling. They ignore the budget, so a resumed run keeps them."""
    marks = np.unique(np.round(2 ** np.arange(0, 31, 1 / 16)))
    return marks[marks <= MOST_EVALS].astype(np.int32)


class Details(NamedTuple):
    """The running statistics behind `record=True`."""

    window: Float32[Array, "batches 4"]
    """Sums of F, C and T, and the count of offspring, for the last few batches."""
    cursor: Int32[Array, ""]
    lineage: Int32[Array, "2"]
    """Offspring that improved the best so far, and those of them whose parent had failed."""
    controls_at: Float32[Array, "marks 3"]
    lineage_at: Int32[Array, "marks 2"]

    def controls(self) -> Float32[Array, "3"]:
        sums = self.window.sum(axis=0)
        return sums[:3] / sums[3]


class Hits(NamedTuple):
    """The evaluation at which the error first met each target, or 0, and the error there."""

    optimum: Float[Array, ""]
    targets: Float[Array, " targets"]
    at: Int32[Array, " targets"]
    errors: Float[Array, " targets"]

    @classmethod
    def none(cls, optimum: Any, targets: np.ndarray) -> Hits:
        return cls(optimum, targets, np.zeros(len(targets), np.int32), np.nan * targets)  # type: ignore[arg-type]

    def after(self, values: Float[Array, " n"], told: Array) -> Hits:
        errors, row = values - self.optimum, jnp.arange(len(values), dtype=jnp.int32)
        first = jnp.where(errors <= self.targets[:, None], row, len(row)).min(axis=1)
        new = (self.at == 0) & (first < len(row))
        return self._replace(
            at=jnp.where(new, told + first + 1, self.at),
            errors=jnp.where(new, errors[jnp.minimum(first, len(row) - 1)], self.errors),
        )


class HistoryBuffer(NamedTuple):
    marks: Int32[Array, " marks"]
    """Ascending, and closed by a mark that no run reaches."""
    passed: Int32[Array, ""]
    best_at: Float[Array, " marks"]
    details: Details | None

    @classmethod
    def empty(cls, marks: ArrayLike, dtype: jnp.dtype, window: int) -> HistoryBuffer:
        marks = jnp.append(marks, jnp.int32(np.iinfo(np.int32).max))
        n, zero = len(marks), jnp.int32(0)
        details = None
        if window:
            details = Details(
                window=jnp.zeros((window, 4), jnp.float32),
                cursor=zero,
                lineage=jnp.zeros(2, jnp.int32),
                controls_at=jnp.zeros((n, 3), jnp.float32),
                lineage_at=jnp.zeros((n, 2), jnp.int32),
            )
        return cls(marks, zero, jnp.zeros(n, dtype), details)

    def note(
        self,
        proposal: Proposal,
        diagnostics: Diagnostics | None,
        values: Float[Array, " n"],
        counted: Bool[Array, " n"],
        best: Float[Array, ""],
        span: tuple[Array, Array],
    ) -> HistoryBuffer:
        """Record a batch that is evaluations `span[0] + 1` to `span[1]`.

        `values` is infinite for rows that do not count anew, and `best` is the best before them.
        """
        first, last = span
        row = jnp.arange(len(values), dtype=jnp.int32)
        lineage = jnp.zeros((2, len(row)), bool)
        details = self.details
        if details is not None:
            controls, from_failed = diagnostics or Diagnostics.none(len(row))
            improved = computed(proposal.own & (values < best) & _beats_earlier(values))
            lineage = jnp.stack([improved, improved & from_failed])
            bred = proposal.own & (row < proposal.size) & ~jnp.isnan(controls.F)
            details = _with_controls(
                details, controls, bred, counted, last - first == proposal.size
            )

        def due(buffer: HistoryBuffer) -> Array:
            return buffer.marks[buffer.passed] <= last

        def write(buffer: HistoryBuffer) -> HistoryBuffer:
            so_far = row < buffer.marks[buffer.passed] - first
            best_then = jnp.minimum(best, jnp.where(so_far, values, jnp.inf).min())
            # Under vmap a lane with no mark due writes to the place that its next one will fill.
            d, passed = buffer.details, buffer.passed + due(buffer)
            if d is not None:
                counts = d.lineage + (lineage & so_far).sum(axis=1, dtype=jnp.int32)
                d = d._replace(
                    controls_at=d.controls_at.at[buffer.passed].set(d.controls()),
                    lineage_at=d.lineage_at.at[buffer.passed].set(counts),
                )
            best_at = buffer.best_at.at[buffer.passed].set(best_then)
            return HistoryBuffer(buffer.marks, passed, best_at, d)

        buffer = self._replace(details=details)
        if is_wide():
            buffer = buffer._with_all_marks(values, lineage, best, span)
        else:
            buffer = control.while_loop(lambda buffer: any_lane(due(buffer)), write, buffer)
        if buffer.details is None:
            return buffer
        counts = buffer.details.lineage + lineage.sum(axis=1, dtype=jnp.int32)
        return buffer._replace(details=buffer.details._replace(lineage=counts))

    def _with_all_marks(
        self, values: Array, lineage: Array, best: Array, span: tuple[Array, Array]
    ) -> HistoryBuffer:
        """Every mark in the span at once, which needs no loop. Each reads the row that it is at."""
        first, last = span
        row = jnp.arange(len(values), dtype=jnp.int32)
        due = (first < self.marks) & (self.marks <= last)
        due &= jnp.arange(len(due), dtype=jnp.int32) >= self.passed
        at, so_far = (self.marks - first - 1).clip(0, len(row) - 1), row <= row[:, None]
        best_then = jnp.minimum(best, jnp.minimum(_best_before(values), values))
        if (d := self.details) is not None:
            counts = d.lineage + (lineage & so_far[:, None]).sum(axis=2, dtype=jnp.int32)
            d = d._replace(
                controls_at=jnp.where(due[:, None], d.controls(), d.controls_at),
                lineage_at=jnp.where(due[:, None], take(counts, at), d.lineage_at),
            )
        best_at = jnp.where(due, take(best_then, at), self.best_at)
        passed = jnp.searchsorted(self.marks, last, side="right", method="scan_unrolled")
        return HistoryBuffer(self.marks, passed.astype(jnp.int32), best_at, d)


def _best_before(values: Array) -> Array:
    """For each row, the lowest of the rows before it."""
    row = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.where(row < row[:, None], values, jnp.inf).min(axis=1)


def _beats_earlier(values: Array) -> Array:
    """Which rows are lower than every row before them."""
    if is_wide():
        return values < _best_before(values)
    keys = sort_keys(values)
    row = jnp.arange(len(keys), dtype=keys.dtype)
    beaten = (keys <= keys[:, None]) & (row < row[:, None])
    return computed(beaten.sum(axis=1, dtype=keys.dtype)) == 0


def _with_controls(
    details: Details, controls: Controls, bred: Array, counted: Array, whole: Array
) -> Details:
    columns = jnp.stack([*controls, jnp.ones(len(bred), jnp.float32)])
    sums = jnp.where(bred, columns, 0).sum(axis=1)
    here = (jnp.arange(len(details.window)) == details.cursor)[:, None] & (counted & bred).any()
    cursor = details.cursor + whole
    return details._replace(
        window=jnp.where(here, sums, details.window),
        cursor=jnp.where(cursor < len(details.window), cursor, 0),
    )
