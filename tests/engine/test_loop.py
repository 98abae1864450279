"""What `minimize` promises of a compiled run."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, python, rastrigin, sphere
from hypothesis import given
from hypothesis import strategies as st

import udejax
from udejax import minimize
from udejax.algorithms.registry import named, with_horizon
from udejax.backend import compiling
from udejax.engine.compiled import blocks
from udejax.engine.compiled import driver as compiled_driver
from udejax.engine.compiled.loop import Start
from udejax.engine.stopping import limits_of
from udejax.objective.compiled import CompiledObjective
from udejax.objective.domain import domain_of
from udejax.objective.space import read_space
from udejax.objective.task import read_task

KINDS = {
    "ushade": udejax.ushade(),
    "lshade": udejax.lshade(horizon=3000),
    "auto": udejax.auto(),
}


@pytest.mark.parametrize("name", KINDS)
@given(first=st.integers(1, 2500), more=st.integers(0, 2500))
def test_resuming_at_any_count_equals_one_longer_run(name, first, more):
    options = {"algorithm": KINDS[name], "seed": 3, "record": True}
    short = minimize(rastrigin, BOX, max_evals=first, **options)
    long = minimize(rastrigin, BOX, max_evals=first + more, **options)
    assert (short.nfev, long.nfev) == (first, first + more)
    for _ in range(2):
        assert_same_result(minimize(rastrigin, BOX, max_evals=first + more, resume=short), long)
    shared = len(short.history.best) - 1
    np.testing.assert_array_equal(short.history.best[:shared], long.history.best[:shared])


def test_a_run_is_the_same_alone_in_a_batch_and_in_any_chunks(monkeypatch, optimised):
    options = {"algorithm": "ushade", "max_evals": 5000, "seed": 3, "record": True}
    alone = minimize(rastrigin, BOX, **options)
    three, five = (minimize(rastrigin, BOX, runs=runs, **options) for runs in (3, 5))
    assert five.x.shape == (5, 3)
    assert len(set(map(bytes, five.x))) == 5
    np.testing.assert_array_equal(five.x[:3], three.x)
    np.testing.assert_array_equal(five.history.best[0], alone.history.best)
    monkeypatch.setattr(compiled_driver, "ROUND_SECONDS", 0)
    assert_same_result(minimize(rastrigin, BOX, **options), alone)


@pytest.mark.long
def test_runs_are_sharded_over_devices_with_the_same_results():
    program = """
import jax, udejax
options = {"algorithm": "de", "max_evals": 500, "runs": 4}
result = udejax.minimize(lambda x: jax.numpy.dot(x, x), [(-1, 2)] * 2, **options)
print(len({d for block in result.state.blocks for d in block.nfev.devices()}), result.x.tolist())
"""
    one, two = (
        python("-c", program, env=os.environ | {"JAX_NUM_CPU_DEVICES": n}).split(" ", 1)
        for n in "12"
    )
    assert (one[0], two[0]) == ("1", "2")
    assert one[1] == two[1]


def block_and_arguments(algorithm):
    domain = domain_of(read_space(BOX), np.float32)
    evaluate = CompiledObjective(read_task(sphere, domain.space.layout), domain).evaluator(1)
    beginning = algorithm, Start(domain.spec(), record=True), blocks.seed_words(0), np.arange(2)
    block = jax.eval_shape(blocks.begin_block, *beginning)
    return algorithm, evaluate, block, limits_of(1000, None, None, domain.dtype), 1000


@pytest.mark.parametrize("name", ["ushade", "ushade-t", "lshade", "ushade-plus"])
def test_the_loop_lowers_for_cuda_with_no_host_call_and_no_sort(name):
    arguments, structure = jax.tree.flatten(block_and_arguments(with_horizon(named(name), 1000)))
    loop = jax.jit(
        lambda *leaves: jax.tree.leaves(
            blocks.advance_block(*jax.tree.unflatten(structure, leaves))
        )
    )
    text = jax.export.export(loop, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    for banned in (
        "callback",
        "stablehlo.infeed",
        "stablehlo.outfeed",
        "stablehlo.send",
        "stablehlo.sort",
    ):
        assert banned not in text


def test_the_compiled_loop_never_copies_the_points(optimised):
    result = minimize(rastrigin, BOX, algorithm="ushade", max_evals=100, record=True)
    points = result.state.blocks[0].search.population.store.cells.x
    shape = f"f32[{points.shape[0]},3]"
    programs = [
        entry.executable.as_text()
        for key, entry in compiling._entries.items()
        if key[0] is compiled_driver._advance
    ]
    lines = [line for text in programs for line in text.splitlines() if f"= {shape}" in line]
    assert lines
    assert not [line for line in lines if " copy(" in line]


def test_memory_does_not_grow_with_the_budget():
    def size(budget):
        state = minimize(rastrigin, BOX, algorithm="ushade", max_evals=budget, record=True).state
        return sum(np.size(leaf) for leaf in jax.tree.leaves(state))

    assert size(200) == size(100_000)


def test_the_history_and_lineage_match_a_replay(x64):
    algorithm, spy = udejax.ushade(whole_T=False), Spy(lambda x: np.sum(x * x - np.cos(9 * x)))
    result = minimize(spy, BOX, algorithm=algorithm, max_evals=3434, record=True, jit=False)
    history, best = result.history, np.minimum.accumulate(spy.values)
    np.testing.assert_array_equal(history.best, best[history.evaluations - 1])
    assert (result.fun, result.nfev, result.nit) == (best[-1], len(best), 33)

    ask, tell = jax.jit(algorithm.ask), jax.jit(algorithm.tell)
    state, failed, lineage = algorithm.init(jax.random.fold_in(jax.random.key(0), 0), BOX), {}, []
    for first in range(0, 3434, 100):
        trials = jax.device_get(ask(state))
        values = spy.values[first : first + 100]
        np.testing.assert_allclose(
            trials.x[: len(values)], spy.points[first : first + 100], rtol=1e-12, atol=1e-12
        )
        for i, value in enumerate(values):
            failed[value] = first > 0 and value >= trials.parent.fitness[i]
            improved = first > 0 and value < best[first + i - 1]
            lineage.append((improved, improved and failed[trials.parent.fitness[i]]))
        state = tell(state, trials, np.resize(values, 100))
    counts = np.cumsum(lineage, axis=0)[history.evaluations - 1]
    np.testing.assert_array_equal(np.stack([history.improvements, history.from_failed], 1), counts)
    assert counts[-1, 1] > 0
    np.testing.assert_allclose(
        [history.F[-1], history.C[-1], history.T[-1]], np.mean(trials.controls, axis=1), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("dim", "wide", "name"),
    [(1, False, None), (1, True, "lshade"), (1000, True, "ushade"), (1000, False, "ushade-plus")],
)
def test_any_dimension_and_precision(dim, wide, name):
    with jax.enable_x64(wide):
        result = minimize(
            sphere, [(-5, 5)] * dim, algorithm=name, max_evals=21_000 if dim > 1 else 2000
        )
        assert result.x.dtype == (np.float64 if wide else np.float32)
        assert result.fun == pytest.approx(float(sphere(result.x)), rel=1e-5, abs=1e-12)
    assert result.fun < (
        1e-10
        if dim == 1
        else result.history.best[np.searchsorted(result.history.evaluations, 17_000)]
    )


def test_draws_past_the_capacity_are_counted_and_warned_of():
    with pytest.warns(udejax.CapacityWarning, match="capacity"):
        result = minimize(
            rastrigin, BOX, algorithm=udejax.ude(policy="uniform", capacity=10), max_evals=2000
        )
    # Generation g of 10 to 19 holds 100 g individuals, of which 1,000 are kept.
    assert result.past_capacity == pytest.approx(
        sum(300 * (1 - 10 / g) for g in range(10, 20)), rel=0.1
    )


def test_an_objective_with_arctan_is_computed_rightly(optimised):
    result = minimize(
        lambda x: jnp.sum((jnp.arctan(x) - 0.5) ** 2), BOX, algorithm="de", max_evals=9000
    )
    np.testing.assert_allclose(result.x, np.tan(0.5), atol=1e-3)


def test_minimize_sits_inside_jit_and_vmap():
    def solve(centre, seed):
        return minimize(
            lambda x: jnp.sum((x - centre) ** 2),
            BOX,
            max_evals=4000,
            seed=seed,
            target=1e-7,
            polish=True,
        )

    centres = np.linspace(-4, 4, 30, dtype=np.float32).reshape(10, 3)
    result = jax.jit(jax.vmap(solve))(centres, jnp.arange(10))
    np.testing.assert_allclose(result.x, centres, atol=1e-3)
    assert result.success.all()
    with pytest.raises(ValueError, match="max_time needs the host"):
        jax.jit(lambda: minimize(sphere, BOX, max_time=1).fun)()


def test_a_plain_vmap_covers_closures_and_settings():
    def solve(centre, F):
        return minimize(
            lambda x: jnp.sum((x - centre) ** 2),
            BOX,
            algorithm=udejax.de(F=F),
            max_evals=4000,
            runs=2,
        ).fun

    def closure_only(centre):
        return solve(centre, 0.5)

    fun = jax.vmap(solve)(jnp.ones(2), jnp.array([0.5, 1.9]))
    assert fun[0].max() < 1e-4 < fun[1].min()
    assert jax.vmap(closure_only)(jnp.arange(2.0)).max() < 1e-4
