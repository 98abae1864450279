"""Filling an algorithm's batches from the archive, and showing it each one that is complete."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from udejax.algorithms.protocol import Algorithm
from udejax.engine.compiled.loop import Run
from udejax.engine.host.stepper import HostStepper
from udejax.objective.domain import Decoder
from udejax.objective.outputs import Outputs
from udejax.population.archive import DONE, UNDER_WAY, Archive

OPEN, WITHOUT_ROW = -1, -2
"""A place that has no point out yet; and one whose point is overdue, or was counted earlier."""
_MOST_MODELLED = 3000
"""After this many evaluations a population makes better spare points than a model, and faster."""


class Batches:
    """Each place in the present batch holds a row of the archive. Use it in 64-bit mode.

    Attributes:
        rows: For each place its row, or `OPEN` or `WITHOUT_ROW`.
        unobserved: Rows that are in no batch, and that the algorithm is yet to see, in order. One
            fills the place that has its very point. So a run that is taken up again passes through
            all that it has paid for. The others take open places, as points from outside.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        decoder: Decoder,
        run: Run,
        archive: Archive,
        unobserved: Iterable[int],
        outputs: Outputs | None = None,
    ) -> None:
        self._outputs = outputs
        self._algorithm, self._decoder, self._run, self._archive = algorithm, decoder, run, archive
        self.unobserved = dict.fromkeys(unobserved)
        self.spares: list[int] = []
        """Finished rows from beside the batches, which are yet to join the algorithm's archive."""
        self.rows = np.empty(0, int)
        self._from_outside: list[int] = []
        self._stepper: HostStepper | None = None
        self.skips_repeats: Callable[[], bool] = bool
        self.is_long = False
        """Whether the members of a portfolio are worth compiling ahead of their turns."""
        self.constraints = None if run.constraints is None else run.constraints.shape[1]
        """How many the algorithm reads; None if it needs none."""
        self.outputs = None if run.outputs is None else run.outputs.shape[1]
        """Likewise, how many residuals or goals."""

    def __getstate__(self) -> dict[str, Any]:
        # A JAX array would come back in float32, unless 64-bit mode is on.
        run = self._stepper.run() if self._stepper else self._run
        return vars(self) | {"_run": jax.tree.map(np.array, run), "_stepper": None}

    def present(self, admits: bool = False) -> HostStepper:
        """Show the algorithm every batch that the archive completes, and return the next one.

        That changes nothing about the run, unless it `admits` points from outside to open places.
        """
        if self._stepper is None:
            self._stepper = HostStepper(self._algorithm, self._decoder, self._run, self.is_long)
        stepper = self._stepper
        while True:
            if not len(self.rows):
                self.rows, self._from_outside = np.full(len(stepper.points), OPEN), []
                self.rows[: stepper.known] = WITHOUT_ROW
            if self.unobserved and next(iter(self.unobserved)) < self._archive.first:
                self.unobserved = {r: None for r in self.unobserved if r >= self._archive.first}
            if self.unobserved:
                self._match(stepper.points)
            if self.unobserved and self.skips_repeats():
                self._recall(stepper.points)
            # Under noise, a batch of repeats must keep its points.
            is_fixed = self._run.best.stderr is not None and not stepper.is_searching
            if self.unobserved and admits and not is_fixed:
                self._admit()
            if not self.is_complete():
                return stepper
            self._count(len(self.rows), ahead=len(self.unobserved))
            self.rows = self.rows[:0]

    def has_spares(self) -> bool:
        return self._archive.end < _MOST_MODELLED and bool(self.present().has_spares)

    def take_in_spares(self) -> None:
        """That changes the batch, so it waits until none of its points is out."""
        stepper = self.present()
        if (self.rows == OPEN).all():
            stepper.take_in(self._spare_rows())
            self.spares, self.rows = [], self.rows[:0]

    def spare(self, out: np.ndarray) -> np.ndarray | None:
        """A point beside those that are `out`, if the algorithm itself has one."""
        if not self.has_spares():
            return None
        return self.present().spare(self._spare_rows(), out, self._archive.end)

    def _spare_rows(self) -> np.ndarray:
        rows = np.array(self.spares, int)
        return self._archive[rows[rows >= self._archive.first]]

    def open_places(self) -> np.ndarray:
        return (self.rows == OPEN).nonzero()[0]

    def is_complete(self) -> bool:
        rows = self.rows
        if not len(rows) or rows[-1] == OPEN or OPEN in rows.tolist():
            return False
        if not self._archive.under_way:
            return True
        return UNDER_WAY not in self._archive[rows[rows >= self._archive.first]]["status"]

    def release(self, rows: list[int], mark: int) -> None:
        """These rows will have no value. Their places are to be `OPEN` or `WITHOUT_ROW`."""
        self.rows[np.isin(self.rows, rows)] = mark
        for row in rows:
            self.unobserved.pop(row, None)

    def finished_in_part(self) -> int:
        """The evaluations of a batch that is not complete."""
        run, stepper = self._run, self.present() if self.unobserved else self._stepper
        if self.is_complete():
            return 0
        known = stepper.known if stepper else int(run.nfev - run.outside - run.search.evaluations)
        return known + int(self._is_finished(self.rows[known:]).sum())

    def state(self) -> tuple[Any, list[int]]:
        """The run, counted up to the archive, and the finished rows that it has not seen."""
        run, later = self._run, []
        if len(self.rows) or self._archive.nfev != run.nfev:
            stepper = self.present()
            # A `Run` can hold the start of a batch: up to the first place that is unfinished or has
            # a point from outside. The finished rows after that place stay unobserved.
            is_held = np.append(self._is_finished(self.rows), False)
            is_held[: stepper.known], is_held[self._from_outside] = True, False
            self._count(count := int(is_held.argmin()))
            run, later = stepper.run(), self.rows[count:].tolist()
        rows = np.array([*later, *self.unobserved, *self.spares], int)
        return run, sorted(set(rows[self._is_finished(rows)].tolist()))

    def _match(self, points: np.ndarray) -> None:
        # A run that goes on as it went before finds its points among the first of these rows.
        first = list(itertools.islice(self.unobserved, 256 + 4 * len(points)))
        rows: dict[bytes, list[int]] = {}
        for row, point in zip(first, self._archive[np.array(first)]["x"], strict=True):
            rows.setdefault(point.tobytes(), []).append(row)
        for place in self.open_places().tolist():
            if same := rows.get(points[place].tobytes()):
                self.rows[place] = row = same.pop(0)
                del self.unobserved[row]

    def _recall(self, points: np.ndarray) -> None:
        """A repeat was not evaluated again, so it has no row of its own to be matched with."""
        for place in self.open_places().tolist():
            row = self._archive.find(points[place])
            if (
                row is not None
                and row not in self.unobserved
                and self._archive[row]["status"] >= DONE
            ):
                self.rows[place] = row

    def _admit(self) -> None:
        finished = (row for row in self.unobserved if self._archive[row]["status"] >= DONE)
        for place, row in list(zip(self.open_places().tolist(), finished, strict=False)):
            self.rows[place] = row
            self._from_outside.append(place)
            del self.unobserved[row]

    def _is_finished(self, rows: np.ndarray) -> np.ndarray:
        held = rows >= self._archive.first
        held[held] = self._archive[rows[held]]["status"] >= DONE
        return held

    def _count(self, count: int, ahead: int = 0) -> None:
        """Give the stepper the first `count` places.

        All other evaluations count as outside its batches, but for the rows `ahead` of it.
        """
        assert self._stepper
        rows, archive = self.rows[:count], self._archive
        if min(rows.tolist(), default=archive.first) >= archive.first:
            values = archive[rows]["values"]
        else:
            held = rows >= archive.first
            values = np.full((count, archive.table["values"].shape[1]), np.nan)
            values[held] = archive[rows[held]]["values"]
        if (outputs := self._stepper.outputs) is not None and self._outputs:
            known = archive.outputs.get(rows[: len(outputs)], outputs.shape[1])
            outputs[: len(known)] = self._outputs.searched(known)
        others = {i: archive[rows[i]]["x"] for i in self._from_outside if i < count}
        own = self._stepper.observed + count
        self._stepper.step(values, others, max(archive.nfev - ahead, 0) - own)
