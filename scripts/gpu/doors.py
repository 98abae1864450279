"""The front doors on the device, against known answers and the CPU; and those that spare it."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import udejax
from gpu.common import Figures, on_the_cpu, plain_valley, require, valley
from udejax import cli, compat

BOX = [(-5.0, 5.0)] * 3


def _product() -> float:
    """A batch of products is rounded to TF32 unless asked not to be, which gives 5e-4."""
    random = np.random.default_rng(0)
    A, best = random.normal(size=(256, 16)).astype("f"), random.uniform(-1, 1, 16).astype("f")
    b = (A.astype(float) @ best).astype("f")
    options = {"algorithm": "ushade", "max_evals": 100_000}
    result = udejax.minimize(lambda x: jnp.sum((A @ x - b) ** 2), [(-5, 5)] * 16, **options)
    return np.abs(result.x - best).max()


def _constraints() -> float:
    def distance(x: Any) -> Any:
        return jnp.sum((x - 2) ** 2)

    options = {"integrality": [0, 0, 1], "max_evals": 4000, "runs": 3}
    result = udejax.minimize(distance, BOX, constraints=lambda x: x[:2] @ x[:2] - 2, **options)
    return np.abs(result.x - [1, 1, 2]).max()


def _own_vmap() -> float:
    def solve(centre: Any) -> Any:
        options = {"args": (centre,), "max_evals": 3000, "polish": True, "algorithm": "ushade"}
        return udejax.minimize(lambda x, centre: valley(x - centre), BOX, **options).x

    centres = np.linspace(-2, 2, 5, dtype="f")
    return np.abs(jax.jit(jax.vmap(solve))(centres) - centres[:, None] - 1).max()


def _noise() -> float:
    def noisy(x: Any, key: Any) -> Any:
        return jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)

    return np.abs(udejax.minimize(noisy, BOX, noisy=True, max_evals=5000, runs=3).x - 1).max()


def _log_and_callback() -> float:
    counts: list[int] = []
    options = {"algorithm": "de", "max_evals": 450, "runs": 3, "log": (log := Path("log.csv"))}
    log.unlink(missing_ok=True)
    result = udejax.minimize(valley, BOX, callback=lambda r: counts.append(r.nfev[0]), **options)
    rows = np.genfromtxt(log, delimiter=",", names=True)
    require(counts == [100, 200, 300, 400, 450], f"the callback came after {counts}")
    require(np.bincount(rows["run"].astype(int)) == [450] * 3, "the log lacks rows")
    return np.abs([rows["fun"][rows["run"] == run].min() for run in range(3)] - result.fun).max()


def _fit() -> float:
    """Two close rates, which float32 cannot tell apart to better than 1e-4."""
    t, best = np.linspace(0, 4, 60), np.array([2.0, 1.0, 1.5, 1.6])

    def curve(p: Any, xp: Any = jnp) -> Any:
        return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t)

    y, bounds = curve(best, np), [(0, 5), (0, 1.3), (0, 5), (1.3, 5)]
    return np.abs(udejax.least_squares(lambda p: curve(p) - y, bounds).x - best).max()


def _many_fits() -> float:
    t, rates = np.linspace(0, 4, 30, dtype="f"), np.linspace(0.5, 2, 100, dtype="f")

    def fit(y: Any) -> Any:
        return udejax.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [(0, 5)] * 2).x[1]

    return np.abs(jax.jit(jax.vmap(fit))(np.exp(-rates[:, None] * t)) - rates).max()


def _optima() -> float:
    found = udejax.optima(lambda x: jnp.sum((x**2 - 1) ** 2), [(-2, 2)] * 2, max_evals=5000)
    require(len(set(map(bytes, np.sign(found.x)))) == len(found.x) == 4, f"it found {found.x}")
    return np.abs(np.abs(found.x) - 1).max()


def _pareto() -> float:
    """On the front the distances from two points add up to that between them."""
    ends = np.array([[0.0, 0, 0], [1, 0, 0]], "f")
    front = udejax.pareto(lambda x: jnp.sum((x - ends) ** 2, axis=1), BOX, max_evals=10_000)
    require(np.ptp(front.x[:, 0]) > 0.9, "the front lacks an end")
    return np.median(np.sqrt(front.fun).sum(axis=1) - 1)


COMPILED: dict[str, tuple[Callable[[], float], float]] = {
    "products in float32": (_product, 2e-5),
    "constraints and integers": (_constraints, 5e-3),
    "the caller's vmap": (_own_vmap, 1e-3),
    "noise": (_noise, 0.2),
    "log and callback": (_log_and_callback, 1e-6),
    "least_squares": (_fit, 1e-8),
    "fits under vmap": (_many_fits, 1e-4),
    "optima": (_optima, 1e-2),
    "pareto": (_pareto, 1e-2),
}
"""Each gives its error, which must be below the number beside it."""


def compiled(name: str) -> Figures:
    case, most = COMPILED[name]
    ours = float(case())
    with on_the_cpu():
        theirs = float(case())
    require(ours < most, f"the error is {ours:.1e}, and {theirs:.1e} on the CPU")
    return {"error": ours, "the CPU's": theirs}


def _ask_and_tell() -> float:
    optimizer = udejax.Optimizer(BOX, max_evals=200, checkpoint="told.npz")
    while not optimizer.done:
        optimizer.tell(points := optimizer.ask(8), list(map(plain_valley, points)))
    return optimizer.result.fun


def _optuna() -> float:
    import optuna

    study = optuna.create_study(sampler=compat.OptunaSampler(seed=0))
    study.optimize(lambda t: plain_valley(np.array([t.suggest_float(n, -5, 5) for n in "abc"])), 80)
    return study.best_value


def _scipy() -> float:
    from scipy.optimize import minimize

    t = np.arange(9.0)
    rate = compat.curve_fit(lambda t, k: np.exp(-k * t), t, np.exp(-t), bounds=(0, 5))[0]
    descent = minimize(plain_valley, [0, 0, 0], method=compat.scipy_method, bounds=BOX)
    return max(compat.differential_evolution(plain_valley, BOX).fun, descent.fun, abs(rate[0] - 1))


def _tune() -> float:
    program = "import sys; print((float(sys.argv[1]) - 1) ** 2)"
    flags = ["tune", "--var", "a=-5:5", "--max-evals", "20", "--out", "study"]
    require(cli.main([*flags, "--", sys.executable, "-c", program, "{a}"]) == 0, "tune failed")
    return np.genfromtxt("study/log.csv", delimiter=",", names=True)["fun"].min()


def _sets() -> float:
    front = udejax.pareto(lambda x: [plain_valley(x), x @ x], BOX, max_evals=300)
    return max(front.fun.min(), udejax.optima(plain_valley, BOX, max_evals=1000).fun[0])


ON_THE_HOST: dict[str, Callable[[], float]] = {
    "a NumPy function": lambda: udejax.minimize(plain_valley, BOX, max_evals=3000, polish=True).fun,
    "workers": lambda: udejax.minimize(plain_valley, BOX, max_evals=200, workers=2).fun,
    "Optimizer": _ask_and_tell,
    "optima and pareto": _sets,
    "SciPy": _scipy,
    "Optuna": _optuna,
    "tune": _tune,
}
"""Each gives a value that is to be near 0."""


def on_the_host(name: str) -> Figures:
    with _leaving_the_card_alone():
        value = float(ON_THE_HOST[name]())
    require(value < 0.05, f"it ends at {value:.1e}")
    return {"value": value}


@contextlib.contextmanager
def _leaving_the_card_alone() -> Iterator[None]:
    if jax.default_backend() == "cpu":
        # With no GPU at hand, any use of the default device then raises.
        with jax.default_device("gpu"):
            yield
        return
    yield
    for card in jax.local_devices():
        taken = card.memory_stats()["peak_bytes_in_use"]
        require(taken == 0, f"it put {taken:,} bytes on {card}")
