import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, rastrigin, sphere

import udejax
from udejax.algorithms.registry import FACTORIES, named, with_horizon
from udejax.parts import OnStall, Restarts


def scanned(algorithm, key, objective, steps, bounds=BOX):
    def step(state, _):
        trials = algorithm.ask(state)
        fitness = jax.vmap(objective)(trials.x)
        return algorithm.tell(state, trials, fitness), (trials.x, fitness)

    return jax.lax.scan(step, algorithm.init(key, bounds), length=steps)


def half_nan(x):
    return jnp.where(
        x[0] > 3,
        jnp.nan,
        jnp.where(x[1] > 3, jnp.inf, jnp.sum((x - jnp.array([1, 1, 9])) ** 2) - 16),
    )


OWN_TESTS = "gauss-newton", "auto", "model", "local", "coordinates"
VARIANTS = {
    name: with_horizon(named(name), 12_000) for name in FACTORIES if name not in OWN_TESTS
} | {
    "rand/1": udejax.ushade(mutation="rand/1"),
    "de rand/1": udejax.de(mutation="rand/1", C=0.9),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_runs_under_the_callers_jit_vmap_and_scan(name):
    run = jax.jit(jax.vmap(lambda key: scanned(VARIANTS[name], key, half_nan, 250)))
    state, (points, fitness) = run(jax.random.split(jax.random.key(0), 2))
    assert (np.abs(points) <= 5).all(), "the optimum is outside the box, and no point may follow it"
    assert (np.nanmin(fitness, axis=(1, 2)) < 1e-3).all()
    assert not np.array_equal(points[0], points[1])
    inner = getattr(state, "search", state)
    memory = inner.search.law if name == "cmaes" else inner.memory
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(memory))


@pytest.mark.parametrize(
    "name", ["ushade", "ushade-t", "lshade", "shade", "ushade-plus", "jso", "lsrtde", "cmaes"]
)
def test_a_batch_of_size_zero_changes_nothing(name):
    algorithm = VARIANTS[name]
    ask, tell = jax.jit(algorithm.ask), jax.jit(algorithm.tell)
    state = jax.jit(algorithm.init)(jax.random.key(0), np.array(BOX))
    for _ in range(30):
        trials = ask(state)
        fitness = np.sum(np.square(trials.x), axis=1)
        untouched = tell(state, trials._replace(size=jnp.int32(0)), -fitness)
        jax.tree.map(np.testing.assert_array_equal, untouched, state)
        state = tell(state, trials, fitness)


def test_a_parameter_study_is_one_vmapped_call():
    def best(F, T, p):
        return scanned(udejax.ude(F=F, T=T, p=p), jax.random.key(0), sphere, 15)[1][1].min()

    study = jax.jit(jax.vmap(best))(
        jnp.array([0.5, 1.5, 0.5, 0.5]),
        jnp.array([100, 100, 900, 100.0]),
        jnp.array([0.1, 0.1, 0.1, 0.9]),
    )
    assert (study[1:] > study[0]).all()
    assert float(study[0]) == pytest.approx(
        float(jax.jit(lambda: best(0.5, 100.0, 0.1))()), rel=1e-2
    )


def rows(points):
    return {tuple(point) for point in np.asarray(points).tolist()}


def test_lshade_shrinks_to_four_drops_the_worst_and_archives_defeated_parents():
    dim, horizon = 4, 2500
    algorithm = udejax.lshade(horizon=horizon)
    ask, tell = jax.jit(algorithm.ask), jax.jit(algorithm.tell)
    state = algorithm.init(jax.random.key(0), [(-5, 5)] * dim)
    score = jax.jit(jax.vmap(rastrigin))
    members, survivors, defeated, sizes = [], [], set(), []
    while state.evaluations < horizon + 50:
        trials = jax.device_get(ask(state))
        fitness = np.asarray(score(trials.x))
        for i in range(trials.size):
            child = fitness[i], tuple(trials.x[i].tolist())
            parent = members[len(survivors)] if members else (np.inf, None)
            assert not members or tuple(trials.parent.x[i].tolist()) == parent[1]
            survivors.append(child if child[0] <= parent[0] else parent)
            defeated |= {parent[1]} if child[0] <= parent[0] else set()
        state = tell(state, trials, fitness)
        if len(survivors) == (len(members) or 18 * dim):
            planned = (
                round((18 * dim - 4) * max(1 - int(state.evaluations) / horizon, 0) + 1e-9) + 4
            )
            newest_first = survivors[::-1]
            members = sorted(newest_first, key=lambda one: one[0])[: planned if members else None]
            survivors, population = [], jax.device_get(state.population)
            sizes.append(int(population.size))
            assert sizes[-1] == len(members)
            archive = rows(population.cells.x[population.archive.cell[: population.archive.size]])
            assert archive <= defeated
            assert population.archive.size == min(
                len(defeated - {None}), int(1.4 * len(members) + 0.5)
            )
    assert (sizes[0], sizes[-1], state.generations) == (18 * dim, 4, len(sizes) - 1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: udejax.de(C=1.5), "C must be from 0 to 1"),
        (lambda: udejax.de(population=3), "population"),
        (lambda: udejax.ushade(gensize=2.5), "gensize must be a whole number"),
        (lambda: udejax.ushade(p=float("nan")), "p must be"),
        (lambda: udejax.ushade(policy="best"), "dpt, t, uniform"),
        (lambda: udejax.lshade().init(jax.random.key(0), BOX), "horizon"),
        (lambda: named("ushade", F=0.5), "no setting 'F'"),
        (lambda: named("foo"), "de, shade, lshade"),
    ],
)
def test_bad_settings_are_refused_by_name(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_restarts_wrap_any_algorithm():
    def two_basins(x):
        return jnp.minimum(sphere(x), 3 * jnp.sum((x + 3) ** 2) - 1)

    greedy = udejax.de(population=6, F=0.7, C=0.9)
    alone, restarted = (
        udejax.minimize(two_basins, BOX, algorithm=each, runs=8, max_evals=30_000, x0=[[1] * 3] * 9)
        for each in (greedy, Restarts(OnStall(greedy, patience=100)))
    )
    assert (alone.fun >= 0).all()
    assert (restarted.fun < 0).all(), "only the far basin goes below 0"
    assert (restarted.nfev == 30_000).all()


def test_a_whole_t_falls_and_a_real_one_does_not(x64):
    problem = udejax.problems.cec2014(9, 30)
    whole, real = (
        udejax.minimize(problem, problem.bounds, algorithm=udejax.ushade(whole_T=flag), record=True)
        for flag in (True, False)
    )
    assert whole.history.T[-1] < 18 * 30 / 2 < 450 < real.history.T[-1]
    assert (whole.state.blocks[0].search.memory.means[2] % 1 == 0).all()


@pytest.mark.parametrize(("value", "failed", "kept"), [(-1, 0, 100), (0, 100, 100), (1, 0, 0)])
def test_ushade_df_keeps_a_tie_although_it_counts_as_failed(value, failed, kept):
    algorithm = named("ushade-df")
    ask, tell = jax.jit(algorithm.ask), jax.jit(algorithm.tell)
    state = algorithm.init(jax.random.key(0), BOX)
    for fitness in (0, value):  # The 100 starting points, then their offspring.
        state = tell(state, ask(state), np.full(100, fitness, np.float32))
    store = state.population.store
    assert (store.cells.failed.sum(), store.inserted - 100) == (failed, kept)
