import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from udejax.algorithms.fitting.trust_region import Linearization, bounded_step


@jax.jit
def step_of(J, r, room, radius):
    return bounded_step(Linearization.of(J.T, r), 1 + 0 * J[0], room, radius)


def problem(seed, dim):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(20, dim)) * 10 ** rng.uniform(-2, 2, dim), rng.normal(size=20)


@pytest.mark.parametrize("dim", [3, 12])
@given(seed=st.integers(0, 10**6), radius=st.floats(1e-3, 1e3))
def test_a_step_is_the_best_of_its_length(dim, seed, radius):
    J, r = problem(seed, dim)
    with jax.enable_x64(True):
        step = jax.device_get(step_of(J, r, np.outer([-1e9, 1e9], np.ones(dim)), radius))
    U, s, V = np.linalg.svd(J, full_matrices=False)

    def damped(damping):
        return -V.T @ (s * (U.T @ r) / (s * s + damping))

    damping = 0
    if not step.is_whole:
        assert 0.8 * radius < step.length <= 1.25 * radius
        damping = optimize.brentq(lambda d: np.linalg.norm(damped(d)) - step.length, 0, 1e12)
    np.testing.assert_allclose(step.move, damped(damping), 1e-5, 1e-9)
    assert step.gain == pytest.approx(r @ r - np.sum((r + J @ step.move) ** 2), rel=1e-6)


def test_steps_under_vmap_are_those_alone_and_keep_to_the_box(x64):
    J, r = map(np.array, zip(*(problem(seed, 3) for seed in range(30)), strict=True))
    room = np.random.default_rng(0).uniform(0, 0.2, (30, 2, 3)) * [[-1], [1]]
    moves = jax.vmap(step_of, (0, 0, 0, None))(J, r, room, 0.3).move
    np.testing.assert_allclose(moves, [step_of(*a, 0.3).move for a in zip(J, r, room, strict=True)])
    assert ((room[:, 0] <= moves) & (moves <= room[:, 1])).all() and (moves == room[:, 0]).any()
