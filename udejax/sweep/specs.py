"""The short texts that name algorithms, problems and ranges on the command line."""

import ast
import re
from typing import Any, NamedTuple

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.registry import canonical_name, named, read_algorithm
from udejax.support.frames import blamed_on
from udejax.sweep.usercode import import_object

_MOST_NUMBERS = 10_000
_CALL = re.compile(
    r"(?:(?P<label>.+?)=)??(?P<name>[^=()]+?)\s*(?:\((?P<settings>[^()]*)\))?", re.DOTALL
)


class Entry(NamedTuple):
    label: str
    algorithm: AnyAlgorithm


def numbers(given: Any, what: str) -> list[int]:
    """Whole numbers from 7, "1-5,9", or a list of those; in order, and each once."""
    found: list[int] = []
    for item in given if isinstance(given, list | tuple | range) else [given]:
        for piece in re.split(r"\s*,\s*", str(item).strip()):
            match = re.fullmatch(r"[fF]?(\d{1,9})(?:\s*-\s*[fF]?(\d{1,9}))?", piece)
            first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
            if not 0 <= last - first < _MOST_NUMBERS:
                raise ValueError(
                    f"{what} must be numbers or rising ranges, as in 1-5,9; not {piece!r}"
                )
            found += range(first, last + 1)
    if not found:
        raise ValueError(f"{what} is empty")
    return list(dict.fromkeys(found))


def split_list(text: str) -> list[str]:
    """Split "de,ude(F=0.7,C=0.9)" at the commas outside brackets, unless a label holds them."""
    pieces = [piece.strip() for piece in re.split(r",(?![^()]*\))", text)]
    match = _CALL.fullmatch(text)
    labelled = match and match["label"] and "," not in match["name"] and "=" not in match["label"]
    return [text] if labelled and not _is_algorithm(pieces[0]) else [p for p in pieces if p]


def _is_algorithm(text: str) -> bool:
    try:
        canonical_name(text)
    except ValueError:
        return False
    return True


def entry(given: Any) -> Entry:
    """An algorithm from `[label=]name[(setting=value, ...)]`, or from a table of those."""
    if isinstance(given, dict):
        settings = dict(given)
        label, name = settings.pop("label", None), settings.pop("name", None)
        if not isinstance(name, str) or not isinstance(label, str | None):
            raise ValueError(f"An algorithm's table needs a name, and its label is text: {given!r}")
    elif isinstance(given, str) and (match := _CALL.fullmatch(given.strip())):
        label, name, settings = match["label"], match["name"].strip(), _settings(match["settings"])
    else:
        raise ValueError(
            f"Cannot read the algorithm {given!r}; write [label=]name(setting=value, ...)"
        )
    if ":" in name:
        with blamed_on(name, always=False):
            found = import_object(name)
            is_factory = settings or isinstance(found, type) or not hasattr(found, "ask")
            made = found(**settings) if is_factory and callable(found) else found
        algorithm = read_algorithm(made)
        name = name.rpartition(":")[2]
    else:
        name = canonical_name(name)
        algorithm = named(name, **settings)
    listed = ", ".join(f"{key}={value}" for key, value in sorted(settings.items()))
    return Entry((label or "").strip() or (f"{name}({listed})" if listed else name), algorithm)


def _settings(text: str | None) -> dict[str, Any]:
    settings = {}
    for piece in filter(str.strip, (text or "").split(",")):
        key, equals, value = (word.strip() for word in piece.partition("="))
        if not equals or not value:
            raise ValueError(f"A setting must be written name=value, not {piece.strip()!r}")
        try:
            settings[key] = ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
        except (ValueError, SyntaxError):
            settings[key] = value
    return settings
