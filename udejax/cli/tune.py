"""`udejax tune`: check all that was given, search, and show the progress."""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from udejax.cli.tune_options import options_of
from udejax.cli.tune_summary import print_summary
from udejax.support.progress import Update, progress_bar
from udejax.tuning.folder import Keeper, opened
from udejax.tuning.inputs import Inputs
from udejax.tuning.program import Program, said
from udejax.tuning.records import Records
from udejax.tuning.seeding import read_seeds, read_start
from udejax.tuning.study import Study, is_study, load, save, study_of
from udejax.tuning.variables import listed_points

_USUAL_BUDGET = 200


def tune(config: str | None, program: list[str], **flags: Any) -> int:
    given = options_of(config, program, flags)
    roles = given.minimize, given.maximize, given.residuals, given.constraint
    study = study_of(given.var, given.read, *roles, given.output or "")
    first = {each.name: each.listed()[0] for each in study.variables}
    inputs = _inputs(given, study)
    inputs.check(first)
    _check_numbers(given, study)
    seeds = read_seeds(given.tables, study, _say)
    starts = [read_start(given.start, study)] if given.start else []
    starts += [seed.point for seed in seeds if not (seed.values or seed.error)]
    budget = given.max_evals or (None if given.max_time else _USUAL_BUDGET)
    folder = Path(given.out or "study")
    # With the seed of the study that it learns from, a search would propose the same points again.
    usual_seed = load(folder)["search"]["seed"] if is_study(folder) else len(seeds)
    seed = usual_seed if given.seed is None else given.seed
    manner = {"algorithm": given.algorithm or "auto", "seed": seed, "noisy": given.noisy}
    content = {
        "problem": study.described(),
        "search": manner,
        "command": inputs.command,
        "files": inputs.digests(listed_points(study.variables, inputs.command)),
        "max_evals": budget,
    }

    # JAX takes a second to load, which a mistake in the flags should not wait for.
    from udejax.engine.stopping import INTERRUPTED
    from udejax.tuning.search import search

    with opened(folder, content, given.accept_changes, _say) as records:
        records.add(*(s for s in seeds if (s.values or s.error) and not records.at(s.point)))
        # Under noise the luckiest evaluation is not the best, so none can be deleted.
        keeper = Keeper(records, study.goals, given.keep_all or given.noisy)
        sign = next(iter(study.goals.shown_signs.values()))
        is_parallel = bool(given.scheduler) or given.workers not in (None, 1)
        with progress_bar(1, not given.quiet) as show:
            result = search(
                study,
                Program(study, inputs, records, given.keep_going),
                records,
                starts,
                budget,
                given.timeout,
                given.retries or 0,
                given.scheduler,
                _say,
                callback=_Progress(study, records, keeper, budget, show),
                workers=given.workers,
                asynchronous=is_parallel and not given.batches,
                target=None if given.target is None else sign * given.target,
                max_time=given.max_time,
                patience=given.patience,
                algorithm=given.algorithm,
                seed=seed,
                noisy=given.noisy,
            )
        keeper.update()
        is_interrupted = result.message.startswith(INTERRUPTED)
        if not (records.has_worked or is_interrupted) and result.nfail:
            _refuse_failures(records, folder, content)
        leaders = [records.all[number] for number in keeper.leaders]
        is_feasible = print_summary(result, leaders, study, inputs, records, folder)
    if is_interrupted:
        raise KeyboardInterrupt
    return 0 if is_feasible and (given.target is None or result.success) else 1


def _say(note: str) -> None:
    print(f"Note: {note}", file=sys.stderr)


def _refuse_failures(records: Records, folder: Path, content: dict[str, Any]) -> None:
    """Measurements from elsewhere must not hide that the program has never worked."""
    if own := [record for record in records.all.values() if not record.origin]:
        save(folder, content | {"has_failed": True})
        last = f"The last: {own[-1].error or 'timed out'}\n{said(records.folder(own[-1].number))}"
        raise ValueError(f"Every run of the program has failed. {last}")


def _inputs(given: Any, study: Study) -> Inputs:
    if not given.command:
        raise ValueError("Give the program after --, as in: -- ./simulate {w}")
    outputs = [source.file for source in study.sources if source.file]
    inputs = Inputs(given.command, given.template, given.copy, given.link, outputs)
    for variable in study.variables:
        if variable.name not in inputs.variables:
            raise ValueError(f"{{{variable.name}}} is in neither the command nor a template")
    return inputs


def _check_numbers(given: Any, study: Study) -> None:
    for name in ("max_evals", "max_time", "timeout", "patience"):
        if (value := getattr(given, name)) is not None and not 0 < value < math.inf:
            raise ValueError(f"--{name.replace('_', '-')} must be above 0, not {value}")
    if given.scheduler and given.workers:
        raise ValueError("--workers cannot go with --scheduler, which uses all its workers")
    if given.target is not None and len(study.goals.signs) > 1:
        raise ValueError("--target needs a single goal")


class _Progress:
    """The front door's callback. Its own bar would show a maximised goal with the wrong sign."""

    def __init__(
        self, study: Study, records: Records, keeper: Keeper, budget: int | None, show: Update
    ) -> None:
        self._goals, self._records, self._keeper = study.goals, records, keeper
        self._budget, self._show, self._has_told = budget, show, False
        measured = [record for record in records.all.values() if record.origin]
        self._earlier = len(measured), sum(not record.values for record in measured)

    def __call__(self, result: Any) -> None:
        self._keeper.update()
        leaders, goals = list(self._keeper.leaders.values()), self._goals
        done, failed = np.subtract((result.nfev, result.nfail), self._earlier).clip(0).tolist()
        note = f"{done:,} evaluations" + f", {failed:,} failed" * bool(failed)
        if leaders and goals.violation(leaders[0]):
            note += ", none feasible"
        elif len(goals.signs) > 1:
            note += f", {len(leaders)} on the front"
        elif leaders:
            note += f", best {goals.shown(leaders[0])[0]:.6g}"
        self._show(done / (self._budget or math.inf), note)
        if failed and not (self._has_told or self._records.has_worked):
            self._has_told = True
            crashed = (r for r in self._records.all.values() if r.error and not r.origin)
            if first := next(crashed, None):
                output = said(self._records.folder(first.number))
                _say(f"the program failed ({first.error}). The search goes on.\n{output}")
