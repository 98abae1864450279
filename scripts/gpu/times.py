"""The times. Each case has the device to itself."""

import hashlib
import statistics
import time
import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import others
from timing.ours import rastrigin

import udejax
from gpu.common import Figures, algorithm_called, all_of, require_cec_data, sized
from gpu.plan import CANDIDATES
from udejax import sweep
from udejax.backend import compiling, devices
from udejax.engine.compiled import accelerator_loop

RUNS, DIM, BUDGET = sized((51, 30, 300_000), (3, 5, 2000))
BOX = [(-5.12, 5.12)] * DIM


def _median_seconds(call: Callable[[], Any]) -> float:
    """Of three calls after the first."""
    return statistics.median(timeit.repeat(call, number=1, repeat=4)[1:])


def ceilings() -> Figures:
    """What the device can do at best: move bytes, and run tiny kernels one after another."""
    large, passes, chain = jnp.ones(sized(2**28, 2**16), "f4"), sized(2000, 10), 20

    def tiny_kernels(_: Any, x: jax.Array) -> jax.Array:
        for _ in range(chain - 1):  # The loop's counter is the last.
            x = jax.lax.optimization_barrier(x * x + 0.1)
        return x

    copy = jax.jit(lambda x: x + 1)
    loop = jax.jit(lambda: jax.lax.fori_loop(0, passes, tiny_kernels, jnp.zeros(128)))
    return {
        "TB/s": 2e-12 * large.nbytes / _median_seconds(lambda: copy(large).block_until_ready()),
        "us a launch": 1e6 * _median_seconds(lambda: loop().block_until_ready()) / passes / chain,
    }


def _studies(budget: int) -> Any:
    require_cec_data()
    size = sized({"dim": 30}, {"dim": 10, "functions": [1, 23], "runs": 3})
    return sweep.plan(suite="cec2014", algorithm="ushade", max_evals=budget, **size)


def _cec2014(budget: int, folder: str) -> float:
    began = time.perf_counter()
    sweep.run(_studies(budget), folder)
    return time.perf_counter() - began


def whole_suite() -> Figures:
    """As `udejax run` does it, with recording and writing. The second time, nothing compiles."""
    cold, warm = (_cec2014(2 * BUDGET, folder) for folder in ("cold", "warm"))
    return {"seconds": warm, "seconds compiling": cold - warm}


def rastrigin_runs(name: str, bits: int, gradient: bool = False) -> Figures:
    """Ours under the caller's `jit` and `vmap`, as its peers run; and as a call with `runs`."""
    if name in ("evosax", "bare"):
        peer = others.evosax_de if name == "evosax" else others.bare_de
        return {"seconds": RUNS * BUDGET / peer(DIM, BUDGET, RUNS, bits == 64)}
    options = {"algorithm": algorithm_called(name), "max_evals": BUDGET, "gradient": gradient}

    def best(seed: Any = 0, **more: Any) -> Any:
        return udejax.minimize(rastrigin, BOX, seed=seed, **options, **more).fun

    with jax.enable_x64(bits == 64):
        figures = {"seconds": RUNS * BUDGET / others.vmapped_rate(best, BUDGET, RUNS)}
        if name == "ushade":
            figures["seconds with runs"] = _median_seconds(lambda: best(runs=RUNS))
    return figures


def candidate(name: str, work: str, only_compiles: bool = False) -> Figures:
    """`digest` is of the results, which a candidate should not change."""
    chosen = CANDIDATES[name]
    # udejax would drop an option that this XLA does not know, and the time would say nothing.
    jax.jit(jnp.negative).lower(1.0).compile(chosen.options)
    compiling.GPU_OPTIONS |= chosen.options
    accelerator_loop.LAP = chosen.lap or accelerator_loop.LAP
    accelerator_loop.UNROLL = chosen.unroll or accelerator_loop.UNROLL
    options = {"algorithm": work, "runs": RUNS}
    if work == "sweep" and only_compiles:  # Several sweeps at once could fill the card.
        (study,) = _studies(BUDGET // 5)
        with jax.enable_x64(True):
            driver, lanes = all_of(study, devices.default().for_runs(study.runs))
            return {"working bytes": driver.working_bytes(lanes)}
    if work == "sweep":
        _, seconds = (_cec2014(BUDGET // 5, folder) for folder in ("cold", "warm"))
        found = udejax.analysis.load("cold")["error"]
    else:

        def run(max_evals: int) -> Any:
            with jax.enable_x64(True):
                return udejax.minimize(rastrigin, BOX, max_evals=max_evals, **options)

        found = run(1 if only_compiles else BUDGET).fun
        # The difference leaves out what a call costs beside its loop.
        long, short = (1, 1) if only_compiles else (2 * BUDGET, BUDGET // 10)
        seconds = _median_seconds(lambda: run(long)) - _median_seconds(lambda: run(short))
    return {"seconds": seconds, "digest": hashlib.sha256(np.array(found)).hexdigest()[:8]}
