"""Unbounded Differential Evolution in JAX.

Names load on first use, so that `udejax report` and `udejax --help` never wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from udejax.support.version import VERSION

if TYPE_CHECKING:
    from udejax import analysis as analysis
    from udejax import compat as compat
    from udejax import parts, problems
    from udejax import sweep as sweep
    from udejax.algorithms.auto import auto
    from udejax.algorithms.cma import cmaes
    from udejax.algorithms.model import model
    from udejax.algorithms.paper import de, lshade, shade, ude, ushade
    from udejax.algorithms.plus import ushade_plus
    from udejax.algorithms.ushade_max import ushade_max
    from udejax.algorithms.winners import jso, lsrtde
    from udejax.objective.bounds import Integer, LogScale
    from udejax.objective.host import SlowPathWarning
    from udejax.objective.options import Choice
    from udejax.optimize.fit import Fit
    from udejax.optimize.front import Front
    from udejax.optimize.least_squares import least_squares
    from udejax.optimize.minimize import minimize
    from udejax.optimize.optima import Optima, optima
    from udejax.optimize.optimizer import Optimizer
    from udejax.optimize.pareto import pareto
    from udejax.optimize.result import CapacityWarning, Result
    from udejax.support.checks import CheckpointError

__version__ = VERSION

__all__ = [
    "CapacityWarning",
    "CheckpointError",
    "Choice",
    "Fit",
    "Front",
    "Integer",
    "LogScale",
    "Optima",
    "Optimizer",
    "Result",
    "SlowPathWarning",
    "auto",
    "cmaes",
    "de",
    "jso",
    "least_squares",
    "lshade",
    "lsrtde",
    "minimize",
    "model",
    "optima",
    "pareto",
    "parts",
    "problems",
    "shade",
    "ude",
    "ushade",
    "ushade_max",
    "ushade_plus",
]

_HOMES = {
    **dict.fromkeys(["de", "lshade", "shade", "ude", "ushade"], "algorithms.paper"),
    "jso": "algorithms.winners",
    "lsrtde": "algorithms.winners",
    "auto": "algorithms.auto",
    "model": "algorithms.model",
    "cmaes": "algorithms.cma",
    "ushade_max": "algorithms.ushade_max",
    "ushade_plus": "algorithms.plus",
    "Optimizer": "optimize.optimizer",
    "Choice": "objective.options",
    "Integer": "objective.bounds",
    "LogScale": "objective.bounds",
    "CheckpointError": "support.checks",
    "CapacityWarning": "optimize.result",
    "SlowPathWarning": "objective.host",
    "Fit": "optimize.fit",
    "least_squares": "optimize.least_squares",
    **dict.fromkeys(["Optima", "optima"], "optimize.optima"),
    "Front": "optimize.front",
    "pareto": "optimize.pareto",
    "minimize": "optimize.minimize",
    "Result": "optimize.result",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"udejax.{_HOMES[name]}"), name)
    if name in ("analysis", "compat", "parts", "problems", "sweep"):
        return importlib.import_module(f"udejax.{name}")
    raise AttributeError(f"module 'udejax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "analysis", "compat", "sweep"]
