"""A selection policy of your own: parents from near the top, donors from further down."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import udejax
from udejax.parts import Draws, Ranked, Tournament, part


@part
class Ladder(Tournament):
    """Pick k comes from the k-th band of the ranking, so that an offspring's picks all differ."""

    band: float = 150

    def select(self, store: Ranked, draws: Draws, T: jax.Array, count: int) -> tuple:
        width = jnp.minimum(self.band, store.inserted // count).astype(int)
        ranks = [k * width + draws.integers(f"pick {k}", T.shape, width) for k in range(count)]
        past_capacity = sum(rank >= store.capacity for rank in ranks)
        return [store.at(rank) for rank in ranks], past_capacity


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


for name, policy in {"DPT": "dpt", "Ladder": Ladder()}.items():
    algorithm = udejax.ushade(policy=policy)
    result = udejax.minimize(
        rosenbrock, [(-5, 5)] * 10, algorithm=algorithm, runs=11, max_evals=40_000
    )
    print(f"{name}: median {jnp.median(result.fun):.3g}")
    plt.semilogy(result.history.evaluations, jnp.median(result.history.best, axis=0), label=name)
plt.gca().set(xlabel="evaluations", ylabel="median best value", title="Rosenbrock, D = 10")
plt.legend()
plt.savefig("new_policy.png")
