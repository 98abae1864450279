"""Algorithms as stored: every part and setting by a dotted name that never changes."""

import dataclasses
from typing import Any

import jax
import numpy as np

from udejax.storage import readings

_STORED_NAMES = {
    "Restarts": "Restarting",
    "AutoScheduler": "AutoRota",
    "scheduler": "rota",
    "KeepsFailed": "Lenient",
    "LsrtdePopulations": "NewAndTop",
}
"""For classes and fields that have been renamed since they were first stored."""
_ADDED_SWITCHES = (
    *readings.SWITCHES,
    "repair",
    "model",
    "skips_model",
    "solo",
    "local",
)
"""Left out while off, so that what was stored before them reads the same."""


def describe(value: Any, path: str = "algorithm") -> dict[str, Any]:
    """In values that JSON holds."""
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
    description = {path: _stored(type(value).__name__)}
    for name, field in fields.items():
        if name not in _ADDED_SWITCHES or field:
            description |= describe(field, f"{path}.{_stored(name)}")
    return description


def _stored(name: str) -> str:
    return _STORED_NAMES.get(name, name)


def differences(stored: dict[str, Any], asked: dict[str, Any]) -> str:
    """The first few settings that differ, by name; empty if none does."""
    names = [name for name in stored | asked if stored.get(name) != asked.get(name)]
    return "; ".join(f"{n} was {stored.get(n)!r}, now {asked.get(n)!r}" for n in names[:4])


def as_stored(algorithm: Any, stored: dict[str, Any]) -> Any:
    """The algorithm under an earlier reading of the paper if it was stored so, or else itself."""
    if readings.reading_of(stored) == len(readings.EARLIER):
        return algorithm
    if not dataclasses.is_dataclass(algorithm):
        return algorithm
    changes = {}
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        lacked = field.name in readings.SWITCHES and not readings.has_switch(stored, field.name)
        older = False if lacked else as_stored(value, stored)
        if older is not value:
            changes[field.name] = older
    return dataclasses.replace(algorithm, **changes) if changes else algorithm  # type: ignore[type-var]
