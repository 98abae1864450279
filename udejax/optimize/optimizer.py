"""`Optimizer`: the host loop turned inside out, for when the evaluating happens elsewhere."""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.pareto.several_goals import SeveralGoals
from udejax.algorithms.registry import DEFAULT, with_horizon
from udejax.engine.history import MOST_EVALS
from udejax.engine.host.run import HostRun
from udejax.engine.interrupts import Interrupts
from udejax.engine.stopping import Limits, limits_of
from udejax.objective.constraints import read_constraints
from udejax.objective.domain import domain_of
from udejax.objective.equalities import with_tolerances
from udejax.objective.goals import Goals
from udejax.objective.space import read_space
from udejax.objective.told import ROUNDING, ToldObjective, matches
from udejax.optimize import resume as resuming
from udejax.optimize.options import FilePath
from udejax.optimize.pareto.selection import front_of
from udejax.optimize.plan import Plan, check_options
from udejax.optimize.point_sets import refuse_for_a_set
from udejax.optimize.result import Result
from udejax.optimize.search import RunOptions, Search, polish_share
from udejax.population.archive import Entry
from udejax.storage.checkpoint_file import CheckpointFile
from udejax.storage.logs import log_at
from udejax.support.checks import whole

_UNLIMITED = limits_of(MOST_EVALS, None, None, float)
_owners: weakref.WeakValueDictionary[Path, "Optimizer"] = weakref.WeakValueDictionary()


def take_over(*paths: Any) -> None:
    """Close an `Optimizer` of this process that has one of these files, as a notebook leaves it."""
    for path in filter(None, paths):
        if earlier := _owners.pop(Path(path).resolve(), None):
            earlier.close()


class Optimizer:
    """Hands out new points with `ask`, and takes their values with `tell`: in any order, or never.

    Args:
        bounds, algorithm, seed, x0, integrality, record, noisy, log: As in `minimize`.
        constraints: As in `minimize`; they are called in `tell`. Constraints that only your
            evaluation can compute go to `tell` instead.
        max_evals, target, patience, tol: When `done` becomes true. `max_evals` is also the
            horizon of `lshade`. None of them ever keeps `ask` from giving points.
        polish: Once the search is done, `ask` gives points of the local solver, within `max_evals`.
        checkpoint: A file that holds every `ask` and `tell`, and is gone on from if it exists.
        goals: For several goals as in `pareto`: how many, or their names. `tell` then takes a row
            or a dict of them for each point, and `result` is a `Front`.

    Example:
        >>> import udejax
        >>> optimizer = udejax.Optimizer([(-5, 5)] * 3, target=1e-8)
        >>> while not optimizer.done:
        ...     points = optimizer.ask()
        ...     optimizer.tell(points, ((points - 1) ** 2).sum(axis=1))
        >>> optimizer.result.x.round(3)
        array([1., 1., 1.])
    """

    def __init__(
        self,
        bounds: Any,
        *,
        algorithm: str | AnyAlgorithm = DEFAULT,
        seed: Any = 0,
        x0: Any = None,
        integrality: Any = None,
        max_evals: int | None = None,
        constraints: Any = None,
        target: float | None = None,
        patience: int | None = None,
        polish: bool = False,
        record: bool = False,
        noisy: bool = False,
        checkpoint: FilePath | None = None,
        log: FilePath | None = None,
        tol: float | None = None,
        goals: int | Sequence[str] | None = None,
    ) -> None:
        outputs, name = None, "minimize"
        if goals is not None:
            options: Any = {
                "noisy": noisy,
                "polish": polish,
                "target": target,
                "patience": patience,
            }
            options |= {"tol": tol, "algorithm": None if algorithm == DEFAULT else algorithm}
            refuse_for_a_set("An Optimizer with goals", options)
            outputs, name, algorithm = Goals.expecting(goals), "pareto", SeveralGoals()
        self._space = space = read_space(bounds, integrality)
        horizon = None if max_evals is None else whole("max_evals", max_evals, 1, MOST_EVALS)
        self._limits = limits_of(horizon or MOST_EVALS, target, patience, float, tol)
        given = None if x0 is None else space.checked_points(x0, "x0")
        check_options(noisy, polish, tol)
        take_over(checkpoint, log)
        with ExitStack() as files, jax.enable_x64(True):
            file = files.enter_context(closing(CheckpointFile(checkpoint))) if checkpoint else None
            stored, asked = (
                resuming.stored_runs(None, file),
                Plan(algorithm, seed, None, record, None, noisy),
            )
            if stored:
                resuming.check_call(stored, name, space.layout, outputs)
            plan = (
                resuming.plan_of(stored, asked, space, True, stacklevel=3)
                if stored
                else asked.settled()
            )
            plan = plan._replace(
                algorithm=with_horizon(plan.algorithm, horizon), noisy=int(plan.noisy)
            )
            table = files.enter_context(closing(log_at(log, space, outputs))) if log else None
            domain = domain_of(space, np.float64, stored.x0 if stored else given)
            tolerances = stored.header["tolerances"] if stored else None
            rules = with_tolerances(read_constraints(constraints), space, domain.given, tolerances)
            objective = ToldObjective(domain, rules, bool(noisy), outputs)
            valued = (each for each in stored.done() if not np.isnan(each[1][0])) if stored else ()
            if latest := next(iter(valued), None):
                objective.go_on_from(*latest)
            options = RunOptions(
                polishes=polish, checkpoint=file, log=table, has_tol=tol is not None, call=name
            )
            self._search = Search(objective, plan, options, stored, keeps_pending=True)
            self._files: Any = weakref.finalize(self, files.pop_all().close)
        self._owned = [each.path for each in (file, table) if each]
        _owners.update(dict.fromkeys(self._owned, self))
        self._run.skips_repeats = self._search.driver.needs.reads_constraints
        self._run.recalls = False  # Every point that is asked for is told.
        self._run.give([] if given is None or not stored else given)
        self._for_polish = polish_share(objective, options, horizon or MOST_EVALS)
        self._polishing: Limits | None = None

    def ask(self, n: int | None = None) -> Any:
        """Hand out points to evaluate. However many are out, these are new if the space has any.

        Args:
            n: The most points to give; by default the rest of the algorithm's batch. Once all of
                that is out, it gives `n` spare points. `auto` always gives `n`.

        Returns:
            The points along a leading axis, in the shape of `bounds`.
        """
        wanted = None if n is None else whole("n", n, 1, 2**24)
        with self._at_work():
            self._polish_if_due()
            run, search = self._run, self._search.driver.searches[0]
            is_rationed = self._for_polish and run.is_running(self._phase_limits())
            limits = self._phase_limits() if is_rationed else _UNLIMITED
            rows = run.ask(limits, wanted).tolist()
            if not rows or (wanted and search.skips_repeats):
                while wanted and rows and len(more := run.ask(limits, wanted - len(rows))):
                    rows += more.tolist()
                missing = (wanted or len(search.batches.present().points)) - len(rows)
                rows += search.ask_spare(_UNLIMITED, missing).tolist() if missing else []
            if file := self._search.options.checkpoint:
                file.append(0, np.array(rows))
            return self._space.layout.unpack(run.archive[np.array(rows)]["x"].copy())

    def tell(
        self, points: Any, values: Any, violations: Any = 0.0, *, constraints: Any = None
    ) -> None:
        """Report one point or several, which may be rounded, or not asked for at all.

        Args:
            points: As `ask` gave them.
            values: The objective at each, or its goals. NaN is the worst value.
            violations: How far each is from feasible, with 0 for feasible.
            constraints: For each point a row of values g, with g <= 0 where it is feasible. These
                tell more than `violations`: `auto` can then follow a constraint, by SQP.
        """
        flat = self._space.checked_points(points, "points", ROUNDING)
        values, goals = self._search.objective.goals(flat, values)
        rows = self._search.objective.rows(flat, values, violations, constraints)
        with self._at_work():
            driver, strangers = self._search.driver, np.ones(len(flat), bool)
            for run in dict.fromkeys([*driver.searches, *driver.runs]):
                left = np.flatnonzero(strangers)
                for place, row in matches(
                    flat[left], run.pending.points(), run.setting.domain
                ).items():
                    run.pending.move(row, flat[i := left[place]])
                    run.tell(np.array([row]), rows[i, None], math.nan, None, goals[i])
                    strangers[i] = False
            others = np.flatnonzero(strangers)
            driver.searches[0].enter(Entry(flat[i], rows[i], outputs=goals[i]) for i in others)
            driver.fit_shapes(driver.searches[0])

    @property
    def result(self) -> Result:
        """The best of everything told so far."""
        with jax.enable_x64(True), Interrupts():
            cause = None if self.done else "Waiting to be told more."
            result = self._search.result(self._limits, cause)
            return front_of(self._search, result) if self._search.objective.task.outputs else result

    @property
    def done(self) -> bool:
        """Whether `max_evals`, `target`, `patience` or `tol` is met, and any polish is over."""
        with jax.enable_x64(True), Interrupts():
            self._polish_if_due()
            return not self._run.is_running(self._phase_limits())

    @property
    def pending(self) -> Any:
        """The points that were asked for and not told, also before the checkpoint was opened."""
        driver = self._search.driver
        out = driver.searches[0].pending.points() | driver.runs[0].pending.points()
        return self._space.layout.unpack(np.reshape([*out.values()], (-1, self._space.layout.dim)))

    def close(self) -> None:
        """Save and free the checkpoint and the log. A `with` block does this at its end."""
        if self._files and self._files.alive and self._owned:
            with jax.enable_x64(True):
                if file := self._search.options.checkpoint:
                    file.finish()
            self._files()

    def __enter__(self) -> "Optimizer":
        return self

    def __exit__(self, *details: Any) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no files."""
        return vars(self) | {"_files": None, "_owned": []}

    @property
    def _run(self) -> HostRun:
        return self._search.driver.runs[0]

    def _phase_limits(self) -> Limits:
        limits = self._limits
        return self._polishing or limits._replace(max_evals=limits.max_evals - self._for_polish)

    def _polish_if_due(self) -> None:
        searching, most = self._phase_limits(), int(self._limits.max_evals)
        if self._for_polish and not self._polishing and not self._run.is_running(searching):
            self._polishing = self._search.begin_polish(searching, most, self._for_polish)

    @contextmanager
    def _at_work(self) -> Iterator[None]:
        if self._owned and not self._files.alive:
            raise ValueError(
                f"This Optimizer is closed, or another has taken {self._owned[0]} over"
            )
        with jax.enable_x64(True), Interrupts():
            yield
            self._search.keep_files()
