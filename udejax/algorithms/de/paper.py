"""The algorithms of Kitamura and Fukunaga (arXiv 2506.14425), with the paper's settings."""

from typing import Any, TypeVar

import numpy as np
from jax.typing import ArrayLike

from udejax.algorithms.de.bounded import SMALLEST, Bounded
from udejax.algorithms.de.evolution import Evolution
from udejax.algorithms.de.unbounded import Unbounded
from udejax.operators.adaptation import Fixed, SuccessHistory
from udejax.operators.mutation import MUTATIONS, Mutation
from udejax.operators.selection import POLICIES, DiversityTournament, Policy, Tournament
from udejax.support.checks import is_traced, switches, whole, within

_Part = TypeVar("_Part")
PBEST = "current-to-pbest/1"


def de(
    *,
    F: ArrayLike = 0.5,
    C: ArrayLike = 0.5,
    p: ArrayLike = 0.11,
    population: int = 100,
    mutation: str | Mutation = PBEST,
) -> Evolution:
    """Make classic differential evolution, with a fixed F and C.

    The method is that of Storn and Price (1997), but the default mutation is JADE's
    current-to-pbest/1 (Zhang and Sanderson, 2009). An offspring replaces its parent if it is no
    worse.

    Args:
        F: The scale factor of the mutation, from 0 to 2.
        C: The crossover rate: the chance that a coordinate comes from the mutant.
        p: The share of the population, best first, from which each pbest is drawn.
        population: The number of members, at least 4.
        mutation: "current-to-pbest/1", "rand/1", or a `udejax.parts.Mutation`.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> classic = udejax.de(F=0.8, C=0.9, population=30, mutation="rand/1")
        >>> classic.adaptation
        Fixed(F=0.8, C=0.9, T=None)
    """
    return Evolution(_bounded(population, p), _fixed(F, C), _choice(mutation, MUTATIONS))


def shade(
    *,
    p: ArrayLike = 0.10,
    population: int = 100,
    archive: float = 2.0,
    memory: int | None = None,
    mutation: str | Mutation = PBEST,
) -> Evolution:
    """Make SHADE, a differential evolution that learns F and C from its successes.

    The method is that of Tanabe and Fukunaga (2013). It takes its mutation and its archive of
    defeated parents from JADE (Zhang and Sanderson, 2009).

    Args:
        p: The share of the population, best first, from which each pbest is drawn.
        population: The number of members, at least 4.
        archive: The size of the archive, as a multiple of the population. With 0 there is none.
        memory: How many generations' successful F and C are remembered. By default it is the
            number of variables.
        mutation: "current-to-pbest/1", "rand/1", or a `udejax.parts.Mutation`.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> udejax.shade(population=50).population.start_size(dim=10)
        50
    """
    members = _bounded(population, p, archive)
    return Evolution(members, _history(memory), _choice(mutation, MUTATIONS))


def lshade(
    *,
    horizon: ArrayLike | None = None,
    horizon_scale: ArrayLike = 1.0,
    p: ArrayLike = 0.11,
    population: int | None = None,
    archive: float = 1.4,
    memory: int = 6,
    mutation: str | Mutation = PBEST,
) -> Evolution:
    """Make L-SHADE, a SHADE whose population shrinks steadily to 4 members.

    The method is that of Tanabe and Fukunaga (2014). The population reaches its smallest size
    after `horizon * horizon_scale` evaluations.

    Args:
        horizon: The number of evaluations that the run is planned for. If it is missing,
            `minimize` and sweeps fill in their budget.
        horizon_scale: A factor on `horizon`. With 0.5 the shrinking ends halfway through.
        p: The share of the population, best first, from which each pbest is drawn.
        population: The number of members at the start; by default 18 for each variable.
        archive: The size of the archive of defeated parents, as a multiple of the population.
        memory: How many generations' successful F and C are remembered.
        mutation: "current-to-pbest/1", "rand/1", or a `udejax.parts.Mutation`.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> udejax.lshade(horizon=100_000).population.start_size(dim=10)
        180
    """
    within("horizon", 1 if horizon is None else horizon, 1)
    within("horizon_scale", horizon_scale, 1e-9)
    plan = {"shrinks": True, "horizon": horizon, "horizon_scale": horizon_scale}
    members = _bounded(population, p, archive, **plan)
    return Evolution(members, _history(memory), _choice(mutation, MUTATIONS))


def ude(
    *,
    F: ArrayLike = 0.5,
    C: ArrayLike = 0.5,
    T: ArrayLike | None = None,
    p: ArrayLike = 0.11,
    gensize: int = 100,
    population: int | None = None,
    policy: str | Policy = "dpt",
    keep_failed: bool = True,
    capacity: int | None = None,
    mutation: str | Mutation = PBEST,
) -> Evolution:
    """Make unbounded differential evolution (UDE), with a fixed F, C and T.

    The method is that of Kitamura and Fukunaga (2025). Offspring join the population and replace
    nobody, so tournaments alone decide who breeds. `F`, `C`, `T` and `p` may be traced, so that
    `vmap` can study many settings in one call. The other settings fix shapes.

    Args:
        F: The scale factor of the mutation, from 0 to 2.
        C: The crossover rate: the chance that a coordinate comes from the mutant.
        T: A tournament has one entrant for every T individuals, so a lower T favours the best
            more strongly. By default it is the size of the starting population.
        p: Each pbest is drawn from the best `p * population` individuals so far.
        gensize: The number of offspring in a generation.
        population: The number of starting points; by default 18 for each variable, and never
            fewer than `gensize`.
        policy: How parents and donors are picked. "dpt" holds tournaments in separate buckets to
            preserve diversity, "t" holds them in the whole population, and "uniform" picks anyone.
            A policy object also serves.
        keep_failed: Whether offspring that are worse than their parents join the population too.
        capacity: The store holds `capacity * gensize` individuals. The default grows with the
            starting population. A result's `past_capacity` counts the picks that fell beyond it.
        mutation: "current-to-pbest/1", "rand/1", or a `udejax.parts.Mutation`.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> algorithm = udejax.ude(T=200, policy="t")
        >>> algorithm.adaptation, algorithm.population.policy
        (Fixed(F=0.5, C=0.5, T=200), Tournament())
    """
    everyone = _unbounded(policy, p, gensize, population, capacity, keep_failed)
    return Evolution(everyone, _fixed(F, C, T), _choice(mutation, MUTATIONS))


def ushade(
    *,
    p: ArrayLike = 0.11,
    gensize: int = 100,
    population: int | None = None,
    policy: str | Policy = "dpt",
    keep_failed: bool = True,
    capacity: int | None = None,
    memory: int = 6,
    mutation: str | Mutation = PBEST,
    whole_T: bool = True,
) -> Evolution:
    """Make USHADE, an unbounded differential evolution that learns F, C and T from its successes.

    The method is that of Kitamura and Fukunaga (2025). It is `ude` with the success history of
    SHADE (Tanabe and Fukunaga, 2013), and it does not need to know the budget.

    Args:
        p: Each pbest is drawn from the best `p * population` individuals so far.
        gensize: The number of offspring in a generation.
        population: The number of starting points; by default 18 for each variable, and never
            fewer than `gensize`.
        policy: How parents and donors are picked. "dpt" holds tournaments in separate buckets to
            preserve diversity, "t" holds them in the whole population, and "uniform" picks anyone.
            A policy object also serves.
        keep_failed: Whether offspring that are worse than their parents join the population too.
        capacity: The store holds `capacity * gensize` individuals. The default grows with the
            starting population. A result's `past_capacity` counts the picks that fell beyond it.
        memory: How many generations' successful F, C and T are remembered.
        mutation: "current-to-pbest/1", "rand/1", or a `udejax.parts.Mutation`.
        whole_T: Chooses between two readings of the paper. True rounds T down. False keeps a
            real-valued T, has no terminal C, and gives a discarded offspring no insertion index.
            docs/algorithms.md compares them.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import jax.numpy as jnp
        >>> import udejax
        >>> def bowl(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> algorithm = udejax.ushade(gensize=50)
        >>> result = udejax.minimize(bowl, [(-5, 5)] * 3, algorithm=algorithm, target=1e-9)
        >>> result.x.round(3)
        array([1., 1., 1.], dtype=float32)
    """
    everyone = _unbounded(policy, p, gensize, population, capacity, keep_failed, whole_T)
    return Evolution(everyone, _history(memory, whole_T), _choice(mutation, MUTATIONS))


def _optional_size(name: str, value: int | None, least: int, most: int = 2**24) -> int | None:
    return None if value is None else whole(name, value, least, most)


def _choice(value: str | _Part, choices: dict[str, _Part]) -> _Part:
    if not isinstance(value, str):
        return value
    if value.lower() not in choices:
        raise ValueError(f"{value!r} is not one of {', '.join(choices)}")
    return choices[value.lower()]


def _fixed(F: ArrayLike, C: ArrayLike, T: ArrayLike | None = None) -> Fixed:
    within("F", F, 0, 2)
    within("C", C, 0, 1)
    within("T", 1 if T is None else T, 1)
    return Fixed(F, C, T)


def _history(memory: int | None, whole_T: bool = False) -> SuccessHistory:
    slots = _optional_size("memory", memory, 1)
    return SuccessHistory(slots, whole_T=whole_T, terminal_C=whole_T)


def _bounded(population: int | None, p: ArrayLike, archive: float = 0, **plan: Any) -> Bounded:
    within("p", p, 0, 1)
    within("archive", archive, 0, 100)
    return Bounded(_optional_size("population", population, SMALLEST), p, float(archive), **plan)


def _unbounded(
    policy: str | Policy,
    p: ArrayLike,
    gensize: int,
    population: int | None,
    capacity: int | None,
    keep_failed: bool,
    whole_T: bool = False,
) -> Unbounded:
    within("p", p, 0, 1)
    switches(keep_failed=keep_failed, whole_T=whole_T)
    chosen = _choice(policy, POLICIES)
    leaves_gaps = whole_T and not keep_failed and type(chosen) is DiversityTournament
    return Unbounded(
        policy=DiversityTournament(uneven=True) if leaves_gaps else chosen,
        p=p,
        largest_p=1.0 if is_traced(p) else float(np.max(p)),
        gensize=whole("gensize", gensize, SMALLEST, 2**14),
        start=_optional_size("population", population, 1),
        capacity=_optional_size("capacity", capacity, 2, 2**31 - 1),
        keep_failed=keep_failed,
        # Other policies read a store that T says nothing about.
        low_T=whole_T and type(chosen) in (DiversityTournament, Tournament),
        leaves_gaps=leaves_gaps,
    )
