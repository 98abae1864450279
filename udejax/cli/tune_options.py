"""The flags of `udejax tune`, and the TOML file that can hold them."""

import argparse
import shlex
import tomllib
from pathlib import Path
from typing import Any

from udejax.support.text import read_text

_ABOUT = """\
Find the settings with which a program gives its best value. The command comes
after --, with {name} for each variable. No shell reads it. By default the value
is the last line that the program prints, and lower is better.

  udejax tune --var w=0:5 --var solver=euler,rk4 -- ./simulate {w} {solver}

The same command goes on after a kill, or to a larger --max-evals."""
_STATUS = """\
The exit status is 0 if settings were found, 1 if none meets the constraints
and the target, 2 after an error, 130 after Ctrl-C, and 141 if the output's
reader, such as head, left early."""

_TABLE, _LIST = dict, list
# For each group of flags: the name, the type, what stands for the value, and the help.
_FLAGS: dict[str, list[tuple[str, type, str, str]]] = {
    "the program's input": [
        (
            "var",
            _TABLE,
            "NAME=RANGE",
            "a variable: w=0:5, n=int:1:9, rate=log:1e-5:1, size=int:log:1:1024, or "
            "solver=euler,rk4. {w} gives all its digits, and {w:10.4f} a fixed format. The "
            "search does not know that a format rounds: it may run the same input again, and the "
            "log and the result show digits that the program never saw. For whole numbers, use int",
        ),
        (
            "template",
            _LIST,
            "FILE[=NAME]",
            "an input file with {name} in it, which each evaluation gets filled in, as NAME or "
            "else under the same name without .tpl, .tmpl or .template. ${name} is left alone",
        ),
        (
            "link",
            _LIST,
            "PATH",
            "a file or folder that the program only reads. Those that the command names are "
            "linked into each evaluation's folder without this",
        ),
        ("copy", _LIST, "PATH", "a file or folder that the program changes; each run gets a copy"),
    ],
    "the program's values": [
        (
            "minimize",
            _LIST,
            "NAME",
            "a goal. It is found as 'NAME = 1.5', 'NAME: 1.5' or a JSON key, or as the last line "
            "if it is the only value. Several goals give a Pareto front",
        ),
        ("maximize", _LIST, "NAME", "a goal for which higher is better"),
        ("constraint", _LIST, "LIMIT", "such as 'mass<=5', 'lift>=2' or '1<=mass<=5'"),
        (
            "residuals",
            _LIST,
            "NAME",
            "fit by least squares. They are the row or column of numbers that ends the output, "
            "a row after 'NAME =', or a JSON array",
        ),
        ("output", str, "FILE", "read the values from this file, which the program writes"),
        (
            "read",
            _TABLE,
            "NAME[@FILE]=RULE",
            "where a value is. The rules: line (the last line); column:2 (of the last line); "
            "json:scores.test; regex:PATTERN (the group of its last match, or with no group the "
            "number after it). Residuals take every row or match. A value that is no goal or "
            "constraint is only logged",
        ),
    ],
    "the search": [
        (
            "max-evals",
            int,
            "N",
            "evaluations in all, with those of earlier runs but not those of --from (default: "
            "200, or no limit with --max-time)",
        ),
        ("max-time", float, "SECONDS", "stop this run after about so long"),
        ("target", float, "VALUE", "stop once the goal is this good"),
        ("patience", int, "N", "stop after so many evaluations without an improvement"),
        ("start", _TABLE, "NAME=VALUE", "settings to try first; give it for each variable"),
        (
            "from",
            _LIST,
            "TABLE",
            "begin with the evaluations of an earlier study, or of a CSV file with a column for "
            "each variable and value. A row that has its values is not run again. If all its "
            "values are empty, the program is run there, and that counts towards --max-evals. "
            "Rows with the same settings get their mean",
        ),
        ("noisy", bool, "", "the value varies from run to run: repeat the best, and give a mean"),
        ("algorithm", str, "NAME", "default: auto"),
        (
            "seed",
            int,
            "N",
            "of the random numbers. The default is 0. With --from it is the number of points read, "
            "so that the search does not propose an earlier study's points again",
        ),
    ],
    "running it": [
        ("workers", int, "N", "evaluations at once, or -1 for one a core (default: 1)"),
        (
            "scheduler",
            str,
            "ADDRESS",
            "run on this Dask scheduler's workers, which need udejax and a shared disk",
        ),
        ("batches", bool, "", "let workers wait for each other, which makes a run reproducible"),
        ("timeout", float, "SECONDS", "end an evaluation after so long, as a failed point"),
        ("retries", int, "N", "try a point that crashes, times out or gives NaN N more times"),
        ("keep-going", bool, "", "count an unreadable output as a failed point, and do not stop"),
        ("out", str, "FOLDER", "the study's folder (default: study)"),
        ("keep-all", bool, "", "keep each evaluation's folder, not only the best and the failed"),
        ("accept-changes", bool, "", "go on although the command or one of its files has changed"),
        ("quiet", bool, "", "show no progress"),
    ],
}
_KINDS = {flag.replace("-", "_"): kind for group in _FLAGS.values() for flag, kind, *_ in group}
_UNNAMED = {"minimize": "value", "maximize": "value", "residuals": "residuals"}
_SYNONYMS = {"vars": "var", "variables": "var", "minimise": "minimize", "maximise": "maximize"}
_SYNONYMS |= {"constraints": "constraint", "templates": "template"}


def add_tune(commands: Any, count: Any) -> None:
    """`count` reads a whole number."""
    tune = commands.add_parser(
        "tune",
        help="find the best settings of any program",
        usage="udejax tune [FILE.toml] [flags] -- PROGRAM [ARGUMENT ...]",
        description=_ABOUT,
        epilog=_STATUS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    tune.add_argument(
        "config",
        nargs="?",
        default=None,
        metavar="FILE.toml",
        help="has these flags as keys, with var, read and start as tables, and the command as "
        "the list `command`. Flags override it. Paths start from the current folder",
    )
    for title, flags in _FLAGS.items():
        group = tune.add_argument_group(title)
        for flag, kind, metavar, text in flags:
            how: dict[str, Any] = {"metavar": metavar}
            if kind is bool:
                how = {"action": "store_true"}
            elif kind in (_TABLE, _LIST):
                how["action"] = "append"
            else:
                how["type"] = count if kind is int else kind
            if flag in _UNNAMED:
                how |= {"nargs": "?", "const": _UNNAMED[flag]}
            group.add_argument(f"--{flag}", help=text, **how)


def options_of(config: str | None, program: list[str], flags: dict[str, Any]) -> Any:
    """Every option as an attribute: from the flags, or else the file, or else empty."""
    if config and Path(config).suffix.lower() != ".toml":
        raise ValueError(f"{config} is not a .toml file. The program and its arguments follow --")
    options: dict[str, Any] = {
        name: kind() if kind in (_TABLE, _LIST, bool) else None for name, kind in _KINDS.items()
    }
    options |= {"command": []} | (read_config(Path(config)) if config else {})
    if flags.keys() & _UNNAMED.keys():
        options |= {name: [] for name in _UNNAMED}
    for name, value in flags.items():
        options[name] = options[name] | _table(name, value) if _KINDS[name] is _TABLE else value
    options["command"] = program or options["command"]
    options["tables"] = options.pop("from")
    return argparse.Namespace(**options)


def _table(flag: str, pairs: list[str]) -> dict[str, str]:
    table: dict[str, str] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not (equals or flag == "read"):
            raise ValueError(f"--{flag} {pair} needs a name, an = and a value")
        if name.strip() in table:
            raise ValueError(f"--{flag} {name} is given twice")
        table[name.strip()] = value
    return table


def read_config(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(read_text(path))
        config = {}
        for key, value in table.items():
            name = key.lower().replace("-", "_")
            name = _SYNONYMS.get(name, name)
            if name not in (known := ["command", *_KINDS]):
                raise ValueError(f"unknown key {key!r}. The keys are {', '.join(known)}.")
            if name in config:
                raise ValueError(f"{name} is given twice")
            config[name] = _checked(name, value)
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).removeprefix(f'{path}, ')}") from None
    return config


def _checked(name: str, value: Any) -> Any:
    kind = _KINDS.get(name, _LIST)
    if name == "command" and isinstance(value, str):
        return shlex.split(value)
    if name in _UNNAMED and isinstance(value, bool):
        return [_UNNAMED[name]] * value
    if kind is _LIST:
        return [_word(name, each) for each in (value if isinstance(value, list) else [value])]
    if kind is _TABLE and isinstance(value, dict):
        return {key: _entry(name, key, each) for key, each in value.items()}
    if kind is _TABLE:
        return _table(name, [_word(name, v) for v in (value if type(value) is list else [value])])
    if type(value) is kind or (type(value) in (int, float) and kind is float):
        return value
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    wanted = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
    raise ValueError(f"{name} must be {wanted[kind]}, not {value!r}")


def _entry(table: str, key: str, value: Any) -> str | list[str]:
    is_flag = key.lower().replace("-", "_") in ("command", *_KINDS)
    if table == "var" and is_flag and (key == "command" or not isinstance(value, str | list)):
        raise ValueError(f"{key} is below [var], so it counts as a variable; move it above")
    if table != "var" or not isinstance(value, list):
        return _word(f"{table}.{key}", value)
    if len(value) == 2 and all(type(each) in (int, float) for each in value):
        low, high = value
        raise ValueError(
            f'{key} = {value} is unclear: write "{low}:{high}" for a range, or "{low},{high}" '
            "for two options"
        )
    return [_word(f"var.{key}", each) for each in value]


def _word(name: str, value: Any) -> str:
    if not isinstance(value, str | int | float):
        raise ValueError(f"{name} must be text or a number, not {value!r}")
    return str(value).lower() if isinstance(value, bool) else str(value)
