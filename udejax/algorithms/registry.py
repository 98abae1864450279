"""Algorithms by name, and descriptions of them that can be stored and compared."""

import dataclasses
import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from udejax.algorithms.bounded import Bounded
from udejax.algorithms.evolution import Algorithm, Evolution
from udejax.algorithms.paper import de, lshade, shade, ude, ushade
from udejax.algorithms.plus import ushade_plus

FACTORIES: dict[str, Callable[..., Algorithm]] = {
    "de": de,
    "shade": shade,
    "lshade": lshade,
    "ude": ude,
    "ushade": ushade,
    "ushade-t": partial(ushade, policy="t"),
    "ude-df": partial(ude, keep_failed=False),
    "ushade-df": partial(ushade, keep_failed=False),
    "ushade-plus": ushade_plus,
}
DEFAULT = "ushade-plus"


def canonical_name(name: str) -> str:
    """The name as listed, whatever its letter case, dashes and spaces."""

    def letters(text: str) -> str:
        return re.sub(r"[\s_/-]", "", text.lower().replace("+", "plus"))

    for known in FACTORIES:
        if letters(known) == letters(name):
            return known
    raise ValueError(f"Unknown algorithm {name!r}. The choices are {', '.join(FACTORIES)}.")


def named(name: str, /, **settings: Any) -> Algorithm:
    factory = FACTORIES[canonical_name(name)]
    known = inspect.signature(factory).parameters
    for setting in settings:
        if setting not in known:
            raise ValueError(f"{name} has no setting {setting!r}. It has {', '.join(known)}.")
    return factory(**settings)


def horizon_of(algorithm: Algorithm) -> Any:
    return getattr(getattr(algorithm, "population", None), "horizon", None)


def with_horizon(algorithm: Algorithm, budget: Any) -> Algorithm:
    """Tell the budget to a shrinking population that has no horizon; others never learn it."""
    members = algorithm.population if isinstance(algorithm, Evolution) else None
    if not isinstance(members, Bounded) or not members.shrinks or members.horizon is not None:
        return algorithm
    assert isinstance(algorithm, Evolution)
    return dataclasses.replace(algorithm, population=dataclasses.replace(members, horizon=budget))


def describe(value: Any, path: str = "algorithm") -> dict[str, Any]:
    """Every part and setting by its dotted name, in values that JSON holds."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        fields = value._asdict()
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        return {path: value.tolist()}
    elif isinstance(value, str | int | float | None):
        return {path: value}
    else:
        return {path: getattr(value, "__name__", type(value).__name__).strip("_")}
    description = {path: type(value).__name__}
    for name, field in fields.items():
        description |= describe(field, f"{path}.{name}")
    return description


def differences(stored: dict[str, Any], asked: dict[str, Any]) -> str:
    """The first few settings that differ, by name; empty if none does."""
    names = [name for name in stored | asked if stored.get(name) != asked.get(name)]
    return "; ".join(f"{n} was {stored.get(n)!r}, now {asked.get(n)!r}" for n in names[:4])
