"""A derivative of a result is refused, since JAX's own would be that of the search's last steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import udejax

BOX, QUICK = [(-5, 5)] * 2, {"algorithm": "de", "max_evals": 4000}


def bowl(x, c):
    return jnp.sum((x - c) ** 2)


def by_args(c):
    return udejax.minimize(bowl, BOX, args=(c,), **QUICK).x[0]


def by_closure(c):
    return udejax.minimize(lambda x: bowl(x, 0) + c, BOX, **QUICK).fun


def by_bounds(c):
    return udejax.minimize(bowl, [(c, 5.0)] * 2, args=(0.0,), **QUICK).x[0]


def by_constraint(c):
    return udejax.minimize(bowl, BOX, args=(0.0,), constraints=lambda x: c - x[0], **QUICK).x[0]


def of_an_error(c):
    options = {"algorithm": "gauss-newton", "max_evals": 50}
    return udejax.least_squares(
        lambda p: c * jnp.tile(p, 2) - np.arange(4), BOX, **options
    ).x_stderr[0]


TRANSFORMATIONS = {
    "grad": jax.grad,
    "jit of grad": lambda f: jax.jit(jax.grad(f)),
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "jacfwd": jax.jacfwd,
    "jit of jacfwd": lambda f: jax.jit(jax.jacfwd(f)),
    "hessian": jax.hessian,
    "grad of vmap": lambda f: jax.grad(lambda c: jax.vmap(f)(c * jnp.ones(2)).sum()),
    "grad of scan": lambda f: jax.grad(lambda c: jax.lax.map(f, c * jnp.ones(2)).sum()),
    "grad of remat": lambda f: jax.grad(jax.checkpoint(f)),
    "linearize": lambda f: lambda c: jax.linearize(f, c)[1](1.0),
}


@pytest.mark.long
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_under_every_transformation(name):
    with pytest.raises(TypeError, match="udejax cannot differentiate"):
        TRANSFORMATIONS[name](by_args)(1.0)


@pytest.mark.parametrize("solve", [by_closure, by_bounds, by_constraint, of_an_error])
def test_by_every_way_in(solve):
    with pytest.raises(TypeError, match="udejax cannot differentiate"):
        jax.jit(jax.grad(solve))(1.0)


def test_the_advice_of_the_message_works():
    def least(c):
        return bowl(by_args(jax.lax.stop_gradient(c)) * jnp.ones(2), c) + c

    assert jax.jit(jax.grad(least))(1.0) == pytest.approx(1, abs=0.01)
