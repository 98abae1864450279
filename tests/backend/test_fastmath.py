import jax
import jax.numpy as jnp
import numpy as np
import pytest

from udejax.backend import fastmath
from udejax.backend.fast_trig import with_fast_trig


def test_polynomials_match_libm(x64):
    turns = np.linspace(-3, 3, 10_001)
    np.testing.assert_allclose(
        fastmath.cos_turns(jnp.asarray(turns)), np.cos(2 * np.pi * turns), atol=4e-15
    )
    x = np.float32(np.concatenate([np.logspace(-9, 1, 500), -np.logspace(-9, -0.01, 500)]))
    for name in ("log1p", "expm1", "arctan"):
        np.testing.assert_allclose(
            getattr(fastmath, name)(jnp.asarray(x)), getattr(np, name)(x), rtol=2e-6
        )


@pytest.mark.parametrize(("turns", "libm"), [(0, np.sin), (1, np.cos)])
def test_the_full_precision_sines_are_as_good_as_libm(x64, turns, libm):
    rng = np.random.default_rng(0)
    angles = np.r_[
        rng.normal(size=50_000) * np.logspace(-20, 9, 50_000), np.arange(9999) * np.pi / 2, 1e300
    ]
    as_for_users = {"xla_backend_optimization_level": 3}
    wave = jax.jit(fastmath.full_precision_sine, static_argnums=1, compiler_options=as_for_users)
    np.testing.assert_array_max_ulp(wave(angles, turns), libm(angles), maxulp=2)
    assert np.isnan(wave(np.array([np.nan, np.inf]), turns)).all()


def test_replacing_sines_leaves_the_objective_as_it_was(x64):
    def wavy(x, weights):
        inner = jax.lax.scan(lambda y, _: (jnp.sin(y) + 1, None), x, length=2)[0]
        return {"value": jnp.cos(3 * x) @ weights + jax.jit(jnp.sin)(inner).sum(axis=1)}

    arguments = np.random.default_rng(0).normal(0, 50, (100, 5)), np.arange(5.0)
    rewritten = jax.jit(lambda *a: with_fast_trig(wavy, *a))
    np.testing.assert_allclose(
        rewritten(*arguments)["value"], wavy(*arguments)["value"], atol=1e-14
    )
    assert "round_nearest_even" in rewritten.lower(*arguments).as_text()
