"""Other readings of the paper, each with one part swapped."""

import dataclasses
from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jax import Array

import udejax
from udejax import analysis, sweep
from udejax.algorithms.de.unbounded import Everyone
from udejax.operators.mutation import Picks
from udejax.operators.selection import entrants
from udejax.parts import (
    Buckets,
    DiversityTournament,
    Draws,
    Evolution,
    SuccessHistory,
    Trials,
    Unbounded,
    part,
)

FUNCTIONS = [1, 9, 10, 11, 12, 15, 16]


@part
class OwnBucket(Unbounded):
    """Offspring i joins bucket i, its parent's."""

    def admit(self, state: Everyone, *rest: Any) -> tuple[Everyone, Array]:
        return super().admit(state._replace(store=state.store._replace(turn=jnp.int32(0))), *rest)


@part
class TieFails(Unbounded):
    """An offspring that only equals its parent is discarded too."""

    def admit(
        self, state: Everyone, draws: Draws, trials: Trials, *rest: Any
    ) -> tuple[Everyone, Array]:
        unequalled = trials.parent._replace(fitness=trials.parent.fitness * jnp.nan)
        return super().admit(state, draws, trials._replace(parent=unequalled), *rest)


@part
class GrowingPool(Unbounded):
    """pbest is among the best p |P|. The best share p of a random bucket stands in for those."""

    def default_capacity(self, dim: int) -> int:
        return 24 * dim  # 12% of a bucket after 20,000 D evaluations.

    def pick(self, state: Everyone, draws: Draws, T: Array, donors: int) -> Picks:
        bucket = draws.integers("pbest bucket", T.shape, self.gensize)
        pool = jnp.ceil(self.p * state.store.size_of(bucket))
        pbest = state.store.at(bucket, draws.integers("pbest", T.shape, pool))
        (parent, *others), past = self.policy.select(state.store, draws, T, 1 + donors)
        return Picks(parent, pbest.x, [other.x for other in others], past)


@part
class WithReplacement(DiversityTournament):
    """A tournament may draw one individual twice, so P(rank >= k) = (1 - k / size)^entrants."""

    def select(self, store: Buckets, draws: Draws, T: Array, count: int) -> Any:
        buckets = [jnp.arange(len(T), dtype=jnp.int32)]
        for donor in range(1, count):
            buckets.append(draws.integers_except(f"bucket {donor}", len(T), buckets))
        size = store.size_of(jnp.stack(buckets))
        luck = draws.exponential("tournament", size.shape) / entrants(store.inserted, T, size)
        ranks = jnp.minimum((-jnp.expm1(-luck) * size).astype(jnp.int32), size - 1)
        return list(map(store.at, buckets, ranks)), (ranks >= store.capacity).sum(axis=0)


def _with(algorithm: Evolution, kind: type = Unbounded, **changes: Any) -> Evolution:
    return dataclasses.replace(algorithm, population=kind(**vars(algorithm.population) | changes))


_discarding = udejax.ushade(keep_failed=False)
ude_own_bucket = _with(udejax.ude(), OwnBucket)
ude_growing_pool = _with(udejax.ude(), GrowingPool)
ushade_no_terminal_c = Evolution(udejax.ushade().population, SuccessHistory(6, whole_T=True))
ushade_own_bucket = _with(udejax.ushade(), OwnBucket)
ushade_growing_pool = _with(udejax.ushade(), GrowingPool)
ushade_with_replacement = udejax.ushade(policy=WithReplacement())
ushade_df_no_index = _with(_discarding, policy=DiversityTournament(), leaves_gaps=False)
ushade_df_equal_tournaments = _with(_discarding, policy=DiversityTournament())
ushade_df_tie_fails = _with(_discarding, TieFails)
OTHERS = [name for name in dir() if name.startswith(("ude_", "ushade_"))]
BUILT_IN = ["ude", "ude(p=1)", "ushade", "ushade(whole_T=False)", "ushade-df"]


def measure(out: Path, dim: int = 10, runs: int = 25) -> str:
    """Each reading's mean errors, failed parents, last T and runs past the capacity, as text."""
    names = [*BUILT_IN, *(f"{__file__}:{name}" for name in OTHERS)]
    size: Any = {"dim": dim, "functions": FUNCTIONS, "runs": runs, "evals_per_dim": 20_000}
    sweep.run(sweep.plan(suite="cec2014", algorithm=names, **size), out, progress=True)
    frame = analysis.load(out, traces=True)
    last = frame.assign(T=[trace[-1] for trace in frame["trace_T"]]).groupby("algorithm")["T"]
    shares = analysis.failed_parent_share(frame).droplevel(["suite", "dim"])
    past = frame["past_capacity"].gt(0).groupby(frame["algorithm"]).sum()
    tables = []
    for per_dim in (10_000, 20_000):
        means = analysis.at_budget(frame, evals_per_dim=per_dim).groupby(["algorithm", "function"])
        table = means["error"].mean().unstack()
        if per_dim == 20_000:
            table = table.assign(failed_parents=shares, last_T=last.median(), past=past)
        text = table.to_string(float_format="{:.3g}".format)
        tables.append(f"Mean errors after {per_dim:,} D evaluations\n{text}")
    return "\n".join(tables)
