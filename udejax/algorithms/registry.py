"""Algorithms by name, and checking those that are given as objects."""

import dataclasses
import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.auto import auto
from udejax.algorithms.de.bounded import Bounded
from udejax.algorithms.de.evolution import Evolution
from udejax.algorithms.de.paper import de, lshade, shade, ude, ushade
from udejax.algorithms.de.plus import ushade_plus
from udejax.algorithms.de.ushade_max import ushade_max
from udejax.algorithms.de.winners import Planned, jso, lsrtde
from udejax.algorithms.es.cma import cmaes
from udejax.algorithms.fitting.gauss_newton import gauss_newton
from udejax.algorithms.local.coordinates import Coordinates
from udejax.algorithms.local.optax_solver import OptaxLocal, is_optax
from udejax.algorithms.local.solver import local
from udejax.algorithms.protocol import Algorithm
from udejax.algorithms.surrogate.model import model

FACTORIES: dict[str, Callable[..., AnyAlgorithm]] = {
    "de": de,
    "shade": shade,
    "lshade": lshade,
    "ude": ude,
    "ushade": ushade,
    "ushade-t": partial(ushade, policy="t"),
    "ude-df": partial(ude, keep_failed=False),
    "ushade-df": partial(ushade, keep_failed=False),
    "ushade-plus": ushade_plus,
    "ushade-max": ushade_max,
    "jso": jso,
    "lsrtde": lsrtde,
    "cmaes": cmaes,
    "auto": auto,
    "model": model,
    "local": local,
    "coordinates": Coordinates,
    "gauss-newton": gauss_newton,
}
DEFAULT = "auto"


def canonical_name(name: str) -> str:
    """The name as listed, whatever its letter case, dashes and spaces."""

    def letters(text: str) -> str:
        return re.sub(r"[\s_/-]", "", text.lower().replace("+", "plus"))

    for known in FACTORIES:
        if letters(known) == letters(name):
            return known
    raise ValueError(f"Unknown algorithm {name!r}. The choices are {', '.join(FACTORIES)}.")


def named(name: str, /, **settings: Any) -> AnyAlgorithm:
    factory = FACTORIES[canonical_name(name)]
    known = inspect.signature(factory).parameters
    for setting in settings:
        if setting not in known:
            listed = ", ".join(known) or "none"
            raise ValueError(f"{name} has no setting {setting!r}. It has {listed}.")
    return factory(**settings)


def read_algorithm(algorithm: str | AnyAlgorithm) -> AnyAlgorithm:
    if isinstance(algorithm, str):
        return named(algorithm)
    if is_optax(algorithm):
        return OptaxLocal.of(algorithm)
    has_methods = all(callable(getattr(algorithm, name, None)) for name in ("init", "ask", "tell"))
    if not (isinstance(algorithm, Algorithm) or has_methods):
        raise TypeError(
            "algorithm must be a name, or an object such as udejax.ushade() or optax.adam(0.01), "
            f"not {algorithm!r}"
        )
    for leaf in jax.tree.leaves(algorithm):
        if not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
            raise TypeError(
                f"The algorithm's part {leaf!r} is not a pytree; decorate its class with "
                "udejax.parts.part"
            )
    return algorithm


def horizon_of(algorithm: AnyAlgorithm) -> Any:
    planner = (
        algorithm if isinstance(algorithm, Planned) else getattr(algorithm, "population", None)
    )
    return getattr(planner, "horizon", None)


def with_horizon(algorithm: AnyAlgorithm, budget: int | None) -> AnyAlgorithm:
    """Tell the budget to a shrinking population that has no horizon; others never learn it."""
    if isinstance(algorithm, Planned) and algorithm.horizon is None:
        return dataclasses.replace(algorithm, horizon=budget)
    members = algorithm.population if isinstance(algorithm, Evolution) else None
    if not isinstance(members, Bounded) or not members.shrinks or members.horizon is not None:
        return algorithm
    assert isinstance(algorithm, Evolution)
    return dataclasses.replace(algorithm, population=dataclasses.replace(members, horizon=budget))
