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
    from udejax.algorithms.de.paper import de, lshade, shade, ude, ushade
    from udejax.algorithms.de.plus import ushade_plus
    from udejax.algorithms.de.ushade_max import ushade_max
    from udejax.algorithms.de.winners import jso, lsrtde
    from udejax.algorithms.es.cma import cmaes
    from udejax.algorithms.surrogate.model import model
    from udejax.objective.bounds import Integer, LogScale
    from udejax.objective.host import SlowPathWarning
    from udejax.objective.options import Choice
    from udejax.optimize.fit.least_squares import least_squares
    from udejax.optimize.fit.result import Fit
    from udejax.optimize.minimize import minimize
    from udejax.optimize.optima import Optima, optima
    from udejax.optimize.optimizer import Optimizer
    from udejax.optimize.pareto.front import Front
    from udejax.optimize.pareto.pareto import pareto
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
    **dict.fromkeys(["de", "lshade", "shade", "ude", "ushade"], "algorithms.de.paper"),
    "jso": "algorithms.de.winners",
    "lsrtde": "algorithms.de.winners",
    "auto": "algorithms.auto",
    "model": "algorithms.surrogate.model",
    "cmaes": "algorithms.es.cma",
    "ushade_max": "algorithms.de.ushade_max",
    "ushade_plus": "algorithms.de.plus",
    "Optimizer": "optimize.optimizer",
    "Choice": "objective.options",
    "Integer": "objective.bounds",
    "LogScale": "objective.bounds",
    "CheckpointError": "support.checks",
    "CapacityWarning": "optimize.result",
    "SlowPathWarning": "objective.host",
    "Fit": "optimize.fit.result",
    "least_squares": "optimize.fit.least_squares",
    **dict.fromkeys(["Optima", "optima"], "optimize.optima"),
    "Front": "optimize.pareto.front",
    "pareto": "optimize.pareto.pareto",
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
