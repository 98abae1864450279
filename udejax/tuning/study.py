"""What a study asks, and `study.json`, by which a later run knows that it asks the same."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from udejax.storage.files import atomic
from udejax.tuning.goals import Goals, read_limits
from udejax.tuning.outputs import Source
from udejax.tuning.variables import RESERVED, Variable, checked_name, read_variable

FORMAT = "udejax-study"
VERSION = 2
FILE, LOG, CHECKPOINT = "study.json", "log.csv", "checkpoint.npz"


class Study(NamedTuple):
    variables: list[Variable]
    sources: list[Source]
    goals: Goals

    def is_list(self, name: str) -> bool:
        return name in self.goals.residuals

    def described(self) -> dict[str, Any]:
        """The arguments from which `study_of` makes it again."""
        signs = self.goals.signs
        return {
            "var": {each.name: list(each.options) or str(each) for each in self.variables},
            "read": {f"{each.name}@{each.file}": each.rule for each in self.sources},
            "minimize": [name for name in signs if signs[name] > 0],
            "maximize": [name for name in signs if signs[name] < 0],
            "residuals": list(self.goals.residuals),
            "constraint": [f"{name}{op}{bound!r}" for name, op, bound in self.goals.limits],
        }


def study_of(
    var: dict[str, Any],
    read: dict[str, str],
    minimize: list[str],
    maximize: list[str],
    residuals: list[str],
    constraint: list[str],
    output: str = "",
) -> Study:
    """The arguments are the flags of `udejax tune`."""
    if not var:
        raise ValueError("Name a variable, such as --var w=0:5")
    variables = [read_variable(name, form) for name, form in var.items()]
    limits = tuple(limit for text in constraint for limit in read_limits(text))
    limited = {limit.name for limit in limits}
    given = [(*key.partition("@")[::2], rule) for key, rule in read.items()]
    sources = {name: Source(name, rule, file or output) for name, file, rule in given}
    if residuals and (minimize or maximize):
        raise ValueError("--residuals makes the sum of squares the goal, so it takes no other")
    if not (minimize or maximize or residuals):
        minimize = [name for name in sources if name not in limited] or ["value"]
        if len(minimize) > 1:
            raise ValueError(f"Say which of {', '.join(minimize)} to --minimize or --maximize")
    if both := limited.intersection(residuals):
        raise ValueError(f"{both.pop()} cannot be both residuals and a constraint")
    signs = dict.fromkeys(minimize, 1) | dict.fromkeys(maximize, -1)
    goals = Goals(signs, tuple(residuals), limits)
    sources = {name: Source(name, "", output) for name in goals.names} | sources
    if shared := [name for name in var if name in sources]:
        role = "a goal" if shared[0] in signs else "one of the program's values"
        raise ValueError(f"A variable and {role} share the name {shared[0]}; rename one of them")
    for names in ([*minimize, *maximize, *residuals], [each[0] for each in given]):
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"The name {twice[0]} is given twice")
    for name in (*var, *sources):
        if checked_name(name) in RESERVED:
            hint = "" if name in var else f", as in --read '{name}_=regex:{name} ='"
            raise ValueError(f"The log has its own column {name}; choose another name{hint}")
    for source in sources.values():
        source.check()
    return Study(variables, list(sources.values()), goals)


def is_study(folder: Path) -> bool:
    return (folder / FILE).is_file()


def load(folder: Path) -> dict[str, Any]:
    path = folder / FILE
    try:
        stored: dict[str, Any] = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or not a udejax study") from None
    if stored.get("version") not in range(1, VERSION + 1):
        raise ValueError(f"{path} has version {stored.get('version')!r}; upgrade udejax")
    return stored


def save(folder: Path, content: dict[str, Any]) -> None:
    with atomic(folder / FILE) as file:
        file.write(json.dumps({"format": FORMAT, "version": VERSION} | content, indent=1).encode())
