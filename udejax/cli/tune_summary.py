"""What `udejax tune` prints when it ends."""

import math
import os
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from udejax.storage.files import unused_name
from udejax.tuning.goals import Values
from udejax.tuning.inputs import Inputs
from udejax.tuning.program import plain
from udejax.tuning.records import Record, Records
from udejax.tuning.study import LOG, Study

_MOST_SHOWN = 7


def print_summary(
    result: Any, leaders: list[Record], study: Study, inputs: Inputs, records: Records, folder: Path
) -> bool:
    """Returns whether there are settings that meet the constraints. The last line is a command."""
    goals = study.goals
    print(_in_own_words(result.message, study))
    print(f"{int(result.nfev):,} evaluations are in {folder / LOG}.", end=" ")
    print(f"For a page on them: {shlex.join(['udejax', 'report', str(folder)])}")
    if not leaders:
        return False
    if len(goals.signs) > 1 and not goals.violation(leaders[0].values or {}):
        size = len(result.fun)
        shown = result.subset(_MOST_SHOWN) if size > _MOST_SHOWN else result
        points = [{n: x[i] for n, x in shown.x.items()} for i in range(len(shown.fun))]
        part = f", of which these {len(points)} span it" if len(points) < size else ""
        print(f"\nThe front has {size} point(s){part}.")
        chosen = [records.at(plain(point)) for point in points]
    elif goals.residuals or getattr(result, "stderr", None) is not None:
        chosen = [records.at(plain(result.x))]
    else:
        chosen = [leaders[:1]]  # Among equals, it is the one whose folder was kept.
    is_feasible = bool(chosen)
    for attempts in chosen:
        if not (valued := [record for record in attempts if record.values]):
            return False
        is_feasible &= _print_settings(result, valued, study)
        print(_command(valued[-1], inputs, records, folder))
    return is_feasible


def _in_own_words(message: str, study: Study) -> str:
    """The front door's message, without what only a Python caller would know."""
    for variable in study.variables:
        message = message.replace(f"x[{variable.name!r}]", variable.name)
    return message.replace("ChildProcessError: ", "")


def _print_settings(result: Any, repeats: list[Record], study: Study) -> bool:
    goals, best, values = study.goals, repeats[-1], _means([each.values or {} for each in repeats])
    named = dict(zip(goals.shown_signs, goals.shown(values), strict=True))
    named |= {name: value for name, value in values.items() if not study.is_list(name)}
    texts = {name: f"{value:.10g}" for name, value in named.items()}
    if len(goals.shown_signs) == 1 and result.stderr is not None:
        # Only the values that had no part in choosing the point give an unbiased mean.
        ((name, sign),) = goals.shown_signs.items()
        texts[name] = f"{sign * result.fun:.6g}{_error(result.stderr)}"
    if missed := [str(limit) for limit in goals.limits if limit.excess(values) > 0]:
        print(f"\nNone was found that meets {' and '.join(missed)}. This comes nearest:", end="")
    print("\n" + ", ".join(f"{name} = {text}" for name, text in texts.items()))
    errors = result.x_stderr if goals.residuals else {}
    for name in (variable.name for variable in study.variables):
        print(f"  {name} = {best.point[name]}{_error(errors.get(name, math.nan))}")
    if best.origin:
        print(f"This was measured in {best.origin}.")
    return not missed


def _means(repeats: list[Values]) -> Values:
    names = [name for name in repeats[0] if all(name in each for each in repeats)]
    return {name: np.mean([each[name] for each in repeats], axis=0).tolist() for name in names}


def _error(stderr: float) -> str:
    return "" if math.isnan(stderr) else f" +- {stderr:.2g}"


def _command(record: Record, inputs: Inputs, records: Records, study: Path) -> str:
    if not inputs.needs_a_folder:
        return shlex.join(inputs.words(record.point))
    # The evaluation's own folder has its outputs, and the copies as it left them.
    place = study / "again" / records.folder(record.number).name
    inputs.prepare(place := unused_name(place) if place.exists() else place, record.point)
    folder = shlex.quote(os.path.join(os.curdir, place))
    return f"(cd {folder} && {shlex.join(inputs.arguments(record.point))})"
