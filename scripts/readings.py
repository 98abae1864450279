"""Measure the readings of the points that the paper leaves open.

    uv run python scripts/readings.py [--out FOLDER] [--runs 25]

Each other reading is a built-in algorithm with one part swapped. It is resumable.
"""

import argparse
import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

import udejax
from udejax import analysis, sweep
from udejax.algorithms.evolution import Evolution, Trials
from udejax.algorithms.unbounded import Everyone, Unbounded
from udejax.parts import Draws, Individuals, SuccessHistory, part

FUNCTIONS = [1, 9, 10, 11, 12, 15, 16]


@part
class OwnBucket(Unbounded):
    """Offspring i joins bucket i, its parent's."""

    def admit(self, state: Everyone, *rest: Any) -> tuple[Everyone, Array]:
        return super().admit(state._replace(store=state.store._replace(turn=jnp.int32(0))), *rest)


@part
class UsesIndex(Unbounded):
    """A discarded offspring uses up its insertion index, so the kept ones stay in their places."""

    def admit(
        self, state: Everyone, draws: Draws, trials: Trials, offspring: Individuals, told: Array
    ) -> tuple[Everyone, Array]:
        keep = (jnp.arange(self.gensize) < trials.size) & ~offspring.failed
        store, cells = state.store.insert(offspring, keep, trials.size)
        return Everyone(store, state.elite.insert(offspring.fitness, cells, keep)), trials.size > 0


def _with(algorithm: Evolution, kind: type) -> Evolution:
    return dataclasses.replace(algorithm, population=kind(**vars(algorithm.population)))


ude_own_bucket = _with(udejax.ude(), OwnBucket)
ushade_own_bucket = _with(udejax.ushade(), OwnBucket)
ushade_df_uses_index = _with(udejax.ushade(keep_failed=False), UsesIndex)
ushade_from_floor = dataclasses.replace(udejax.ushade(), adaptation=SuccessHistory(6, T=100))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="results/readings")
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--dim", type=int, default=10)
    options = parser.parse_args()
    others = ["ude_own_bucket", "ushade_own_bucket", "ushade_df_uses_index", "ushade_from_floor"]
    studies = sweep.plan(
        suite="cec2014",
        dim=options.dim,
        functions=FUNCTIONS,
        algorithm=[
            "ushade-df",
            *(f"{__file__}:{name}" for name in others),
            "ude",
            "ude(p=1)",
            "ushade",
        ],
        runs=options.runs,
        evals_per_dim=20_000,
    )
    sweep.run(studies, options.out, progress=True)
    runs = analysis.load(options.out, traces=True).query(f"dim == {options.dim}")
    print(analysis.failed_parent_share(runs).round(3).to_string())
    for per_dim in (10_000, 20_000):
        means = analysis.at_budget(runs, evals_per_dim=per_dim).groupby(["algorithm", "function"])
        print(f"Mean errors after {per_dim:,} D evaluations")
        print(means["error"].mean().unstack().to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
