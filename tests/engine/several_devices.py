"""Calls for test_devices.py, which runs this file with four CPU devices."""

import json
import sys
import tempfile
import traceback
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import udejax
from udejax.backend import machine, programs

P, BOX = jax.P, [(-5, 5)] * 3
auto = jax.sharding.Mesh(np.array(jax.devices()), ("d",))
explicit = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))
rows = jax.NamedSharding(auto, P("d"))
data = np.ones((8, 3), "f") + np.linspace(-1, 1, 8, dtype="f")[:, None]
sharded, typed = (jax.device_put(data, jax.NamedSharding(m, P("d"))) for m in (auto, explicit))
solve = partial(udejax.minimize, bounds=BOX, algorithm="de", max_evals=9000)


def f(x, data=None):
    """Its minimum is at 1 only if every row of `data` counts."""
    return jnp.sum((x - (1 if data is None else data.mean(axis=0))) ** 2)


def used(result):
    return sorted({d.id for block in result.state.blocks for d in block.nfev.devices()})


def split(function, argument, out=None, mesh=auto):
    out = P("d") if out is None else out
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("d"), out_specs=out))(argument)


def data_on_another_device():
    result = solve(f, args=(jax.device_put(data, jax.devices()[2]),), runs=5)
    assert used(result) == [2]
    return result.x


def data_on_two_devices_is_refused():
    first, second = (jax.device_put(data, each) for each in jax.devices()[:2])
    with pytest.raises(ValueError, match="lie on different devices"):
        solve(lambda x: f(x, first) + f(x, second), jit=True)
    return 1


def sharded_data_polished_and_resumed():
    options = {"algorithm": "ushade", "runs": 2, "polish": True}
    result = solve(lambda x: f(x, sharded), **options, max_evals=500)
    assert used(result) == [0, 1, 2, 3]
    return solve(lambda x: f(x, sharded), **options, resume=result).x


def an_explicit_mesh():
    return [solve(f, args=(typed,)).x, jax.jit(lambda data: solve(f, args=(data,)).x)(typed)]


def a_fit_to_sharded_data():
    options = {"args": (typed,), "algorithm": "gauss-newton"}
    return udejax.least_squares(lambda x, data: x - data, BOX, **options).x


def a_mesh_that_is_set():
    with jax.set_mesh(explicit):
        spread = solve(lambda x: jax.vmap(f)(jax.sharding.reshard(x, P("d"))), vectorized=True)
        return [spread.x, solve(lambda x: float(np.sum((x - 1) ** 2))).x]


def a_population_of_any_size_under_shard_map():
    each = jax.shard_map(jax.vmap(f), mesh=auto, in_specs=P("d"), out_specs=P("d"))
    return solve(each, vectorized=True, algorithm=udejax.de(population=30)).x


def a_constrained_sharding():
    return solve(
        lambda x: jax.vmap(f)(jax.lax.with_sharding_constraint(x, rows)), vectorized=True
    ).x


def seeds_under_shard_map():
    def run(seed):
        return udejax.minimize(f, BOX, seed=seed, max_evals=3000, constraints=lambda x: x[0] - 2).x

    return split(jax.vmap(run), jnp.arange(8))


def data_under_shard_map():
    found = split(lambda own: solve(f, args=(own,), algorithm="local").x[None], data)
    return found - data.reshape(4, 2, 3).mean(axis=1) + 1


def a_sum_over_devices_under_shard_map():
    def run(own):
        return solve(lambda x: jax.lax.psum(jnp.sum((x - own) ** 2), "d"), algorithm="local").x

    return split(run, data, P())


def optima_under_shard_map():
    return split(
        jax.vmap(lambda s: udejax.optima(f, BOX, seed=s, max_evals=500).x[0]), jnp.arange(4)
    )


def empty_arrays_in_shared_runs():
    """With no constraints, CMA-ES has some. They crashed jaxlib 0.11."""
    own = split(jax.vmap(lambda seed: solve(f, seed=seed, algorithm="cmaes").x), jnp.arange(4))
    return [own, solve(f, runs=4, algorithm="cmaes").x]


def parameters_on_another_device():
    algorithm = udejax.de(F=jax.device_put(np.float32(0.5), jax.devices()[3]))
    on_the_host = solve(lambda x: float(np.sum((x - 1) ** 2)), algorithm=algorithm)
    return [on_the_host.x, *solve(f, algorithm=algorithm, runs=4).x]


def batches_on_one_device_are_not_filled_up():
    sizes = []
    found = solve(
        lambda x: sizes.append(len(x)) or jax.vmap(f)(x),
        vectorized=True,
        algorithm=udejax.de(population=30),
    )
    assert 30 in sizes and 32 not in sizes
    return found.x


def a_function_that_uses_a_mesh_is_known_again():
    each = jax.shard_map(jax.vmap(f), mesh=auto, in_specs=P("d"), out_specs=P("d"))
    assert not programs.traced(lambda _, x: each(x), data, []).code.calls_python
    return 1


def points_that_the_function_puts_on_a_mesh():
    def spread(x):
        return jnp.sum((jax.device_put(x, jax.NamedSharding(explicit, P("d"))) - 1) ** 2, axis=1)

    return solve(spread, vectorized=True, runs=3).x


def devices_exchange_nothing_under_shard_map():
    """A gradient's sum over them once mixed their runs, or hung. An integer makes it likeliest."""
    box = [udejax.Integer(-5, 5), (-5, 5), (-5, 5)]
    doors = [
        lambda g: udejax.minimize(g, box, constraints=lambda x: x[1] - 2),
        lambda g: udejax.pareto(lambda x: jnp.stack([g(x), x @ x]), box),
        lambda g: udejax.least_squares(lambda x: x - g(x), box),
        lambda g: udejax.optima(g, box),
    ]
    for door in doors:

        def run(own, door=door):
            return door(partial(f, data=own)).x[None]

        names = {
            each.primitive.name
            for each in programs.equations(jax.make_jaxpr(partial(split, run))(data))
        }
        assert "while" in names and not [name for name in names if "psum" in name]
    return 1


def one_program_for_all_devices():
    """Seven runs do not fill four devices evenly, and are those that one device makes."""
    compiled, path = [], Path(tempfile.mkdtemp(), "run.npz")
    options = {"algorithm": "shade", "runs": 7, "jit": True}
    with jax.default_device(jax.devices()[0]):
        alone = solve(f, **options)
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, fun_name="", **__: compiled.append(
            "backend_compile" in name and "of_leaves" in fun_name
        )
    )
    solve(f, **options, max_evals=1234, checkpoint=path)
    assert 2 <= sum(compiled) <= 3, "one program begins, one advances, and one checks"
    result = solve(f, **options, checkpoint=path)
    assert used(alone) == [0] and used(result) == [0, 1, 2, 3]
    np.testing.assert_array_equal(result.x, alone.x)
    return result.x


if __name__ == "__main__":
    warnings.simplefilter("error", udejax.SlowPathWarning)
    warnings.simplefilter("error", RuntimeWarning)
    machine.cores = lambda: 2  # Four CPU devices share the runs only on few cores.
    faults = {}
    for name in sys.argv[1:]:
        try:
            np.testing.assert_allclose(globals()[name](), 1, atol=2e-3)
        except Exception:
            faults[name] = traceback.format_exc()
    print(json.dumps(faults))
