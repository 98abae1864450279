"""SciPy's arguments, in udejax's terms."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.stats import qmc

from udejax.objective.bounds import check_dimension
from udejax.objective.space import Space, read_space
from udejax.support.checks import whole, within

NO_VALUE = ArithmeticError, ValueError
"""A search goes further from its start than SciPy's solvers, and may leave a function's domain."""
_BASES = ("best1", "rand1", "rand2", "randtobest1", "currenttobest1", "best2")
_STRATEGIES = [base + crossover for base in _BASES for crossover in ("bin", "exp")]
_SAMPLERS = {"latinhypercube": qmc.LatinHypercube, "sobol": qmc.Sobol, "halton": qmc.Halton}


def warn_of_unused(strategy: Any, mutation: Any, recombination: float) -> None:
    if not callable(strategy) and strategy not in _STRATEGIES:
        raise ValueError(f"strategy must be callable or one of {', '.join(_STRATEGIES)}")
    within("mutation", mutation, 0, math.nextafter(2, 0))
    changed = {
        "strategy": strategy != "best1bin",
        "mutation": np.ravel(mutation).tolist() != [0.5, 1],
        "recombination": recombination != 0.7,
    }
    if names := [name for name, differs in changed.items() if differs]:
        warnings.warn(
            f"udejax ignores {' and '.join(names)}: it adapts its own mutation and crossover.",
            stacklevel=3,
        )


def generator(rng: Any, seed: Any) -> np.random.Generator:
    """As in SciPy, no seed at all draws on NumPy's global state."""
    if rng is not None and seed is not None:
        raise TypeError("differential_evolution() got multiple values: give rng or seed, not both")
    source = seed if rng is None else rng
    if source is None or source is np.random or isinstance(source, np.random.RandomState):
        source = (source or np.random).randint(2**31, size=4)
    return np.random.default_rng(source)


def finite_space(bounds: Any, integrality: Any) -> Space:
    if isinstance(bounds, Iterable) and not isinstance(bounds, Mapping | np.ndarray):
        check_dimension(len(bounds := list(bounds)))
        bounds = [tuple(pair) if isinstance(pair, Iterable) else pair for pair in bounds]
    space = read_space(bounds)
    if np.any(integrality):
        space = read_space(bounds, np.broadcast_to(integrality, space.layout.dim).astype(bool))
    space.layout.refuse(space.is_open, lambda i: "its bounds are infinite; they must be finite")
    return space


def listed(constraints: Any) -> list[Any]:
    """SciPy takes one constraint, or any collection of them."""
    if constraints is None:
        return []
    is_one = isinstance(constraints, dict | str) or not isinstance(constraints, Iterable)
    many = [constraints] if is_one else constraints
    return [dict(each) if isinstance(each, Mapping) else each for each in many]


def first_population(
    space: Space, init: Any, popsize: int, x0: Any, rng: np.random.Generator
) -> np.ndarray:
    dim = space.layout.dim
    if isinstance(init, str):
        if init != "random" and init not in _SAMPLERS:
            raise ValueError(
                f"init must be an array or one of {', '.join(_SAMPLERS)}, random; not {init!r}"
            )
        free = max(1, int((space.lower < space.upper).sum()))
        size = max(5, whole("popsize", max(popsize, 0), 0, 10**6) * free)
        size = 2 ** math.ceil(math.log2(size)) if init == "sobol" else size
        unit = (
            rng.random((size, dim))
            if init == "random"
            else _SAMPLERS[init](dim, rng=rng).random(size)
        )
        lower, upper = space.box().T
        points = lower + unit * (upper - lower)
    else:
        points = np.array(init, float)
        if points.ndim != 2 or len(points) < 5 or points.shape[1] != dim:
            raise ValueError(f"init must have shape (S, {dim}) with S > 4, not {points.shape}")
    points = np.clip(_rounded(space, points), space.lower, space.upper)
    if x0 is not None:
        guess = np.asarray(x0, float)
        guess = np.full(dim, guess.item()) if guess.size == 1 else guess
        points[0] = space.checked_points(
            _rounded(space, guess) if guess.shape == (dim,) else guess, "x0"
        )[0]
    return points


def _rounded(space: Space, points: np.ndarray) -> np.ndarray:
    return points if space.integer is None else np.where(space.integer, np.round(points), points)


def stop_asker(callback: Callable[..., Any]) -> Callable[[OptimizeResult], bool]:
    """Call either of SciPy's two forms of callback, and say whether it wants a stop."""
    takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def asks_to_stop(result: OptimizeResult) -> bool:
        try:
            if takes_result:
                return bool(callback(intermediate_result=result))
            return bool(callback(result.x.copy(), result.convergence))
        except StopIteration:
            return True

    return asks_to_stop
