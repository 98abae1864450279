"""Least-squares problems: NIST's regressions, those of More, Garbow and Hillstrom, and rugged fits.

Each function takes the array module, `numpy` or `jax.numpy`, after the parameters.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Residuals = Callable[[Any, Any], Any]


class Regression(NamedTuple):
    name: str
    residuals: Residuals
    bounds: np.ndarray
    starts: np.ndarray
    best: np.ndarray | None = None
    """The certified parameters, or those that made the data."""
    squares: float | None = None
    stderr: np.ndarray | None = None


def nist(reference: Path) -> list[Regression]:
    """A parameter runs from 0 to ten times its larger starting value."""
    return [_nist(path) for path in sorted((reference / "nist-strd").glob("*.dat"))]


def _nist(path: Path) -> Regression:
    text = path.read_text()
    side, formula = re.search(r"(?s)\n\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*\n", text).groups()
    formula = " ".join(formula.translate(str.maketrans("[]", "()")).split())
    rows = np.array(re.findall(r"b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+(\S+)\s*\n", text), float)
    far = 10 * np.abs(rows[:, :2]).max(axis=1) * np.sign(rows[:, 2])
    y, *xs = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    names = {"x": xs[0], "x1": xs[0], "x2": xs[-1], "pi": np.pi, "__builtins__": {}}
    model, wanted = compile(formula, path.name, "eval"), y if side == "y" else np.log(y)

    def residuals(b: Any, xp: Any) -> Any:
        b = xp.asarray(b)
        own = {name: getattr(xp, name) for name in ("exp", "sin", "cos", "arctan")}
        return eval(model, names | own | {f"b{i + 1}": b[i] for i in range(len(b))}) - wanted

    squares = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
    bounds = np.sort([0 * far, far], axis=0).T
    return Regression(path.stem, residuals, bounds, rows[:, :2].T, rows[:, 2], squares, rows[:, 3])


def classics() -> list[Regression]:
    """From More, Garbow and Hillstrom (1981), with open bounds: a start, and ten times it."""

    def helix(x: Any, xp: Any) -> Any:
        turn = xp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0].real < 0)
        return xp.stack([10 * (x[2] - 10 * turn), 10 * (xp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])

    def powell(x: Any, xp: Any) -> Any:
        a, b, c, d = x
        return xp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])

    def freudenstein(x: Any, xp: Any) -> Any:
        a, b = x
        return xp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b])

    def wood(x: Any, xp: Any) -> Any:
        a, b, c, d = x
        valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
        return xp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])

    def watson(x: Any, xp: Any) -> Any:
        powers = (np.arange(1, 30)[:, None] / 29) ** np.arange(len(x))
        slope = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
        return xp.concatenate([slope - (powers @ x) ** 2 - 1, x[:1], x[1:2] - x[0] ** 2 - 1])

    def box(x: Any, xp: Any) -> Any:
        t = np.arange(1, 11) / 10
        return xp.exp(-t * x[0]) - xp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))

    def jennrich(x: Any, xp: Any) -> Any:
        i = np.arange(1, 11)
        return 2 + 2 * i - xp.exp(i * x[0]) - xp.exp(i * x[1])

    def brown_dennis(x: Any, xp: Any) -> Any:
        t = np.arange(1, 21) / 5
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    def chebyquad(x: Any, xp: Any) -> Any:
        before, now, means = 1, 2 * x - 1, []
        for i in range(1, len(x) + 1):
            means.append(now.mean() + (0 if i % 2 else 1 / (i * i - 1)))
            before, now = now, 2 * (2 * x - 1) * now - before
        return xp.stack(means)

    def almost_linear(x: Any, xp: Any) -> Any:
        return xp.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)

    def trigonometric(x: Any, xp: Any) -> Any:
        return len(x) - xp.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - xp.cos(x)) - xp.sin(x)

    def tridiagonal(x: Any, xp: Any) -> Any:
        return (3 - 2 * x) * x - xp.append(0, x[:-1]) - 2 * xp.append(x[1:], 0) + 1

    def biggs(x: Any, xp: Any) -> Any:
        t = np.arange(1, 14) / 10
        y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
        return x[2] * xp.exp(-t * x[0]) - x[3] * xp.exp(-t * x[1]) + x[5] * xp.exp(-t * x[4]) - y

    def rosenbrock(x: Any, xp: Any) -> Any:
        return xp.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])

    def badly_scaled(x: Any, xp: Any) -> Any:
        return xp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])

    def beale(x: Any, xp: Any) -> Any:
        return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))

    def penalty(x: Any, xp: Any) -> Any:
        return xp.append(1e-5**0.5 * (x - 1), (x * x).sum() - 0.25)

    cases = [
        (rosenbrock, [-1.2, 1]),
        (rosenbrock, [-1.2, 1] * 5),
        (helix, [-1, 0, 0]),
        (powell, [3, -1, 0, 1]),
        (freudenstein, [0.5, -2]),
        (wood, [-3, -1, -3, -1]),
        (watson, [0.5] * 6),
        (watson, [0.5] * 9),
        (box, [0, 10, 20]),
        (jennrich, [0.3, 0.4]),
        (brown_dennis, [25, 5, -5, -1]),
        (chebyquad, np.arange(1, 7) / 7),
        (chebyquad, np.arange(1, 9) / 9),
        (almost_linear, [0.5] * 10),
        (trigonometric, [0.1] * 10),
        (tridiagonal, [-1] * 20),
        (biggs, [1, 2, 1, 1, 1, 1]),
        (badly_scaled, [1, 1]),
        (beale, [1, 1]),
        (penalty, [1, 2, 3, 4]),
    ]
    return [
        Regression(f"{f.__name__}{len(x)}", f, _open(len(x)), np.outer([1, 10], x).astype(float))
        for f, x in cases
    ]


def _open(dim: int) -> np.ndarray:
    return np.tile([-np.inf, np.inf], (dim, 1))


TIMES = np.linspace(0, 4, 80)


def damped(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * TIMES) * xp.cos(p[2] * TIMES + p[3])


def decay(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * TIMES) + p[2]


def peak(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-0.5 * ((TIMES - p[1]) / p[2]) ** 2) + p[3]


def two_decays(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] * xp.exp(-p[3] * TIMES)


def two_tones(p: Any, xp: Any) -> Any:
    return p[0] * xp.sin(p[1] * TIMES + p[2]) + p[3] * xp.sin(p[4] * TIMES + p[5])


def three_peaks(p: Any, xp: Any) -> Any:
    heights, places, widths = p.reshape(3, 3, 1)
    return (heights * xp.exp(-0.5 * ((TIMES - places) / widths) ** 2)).sum(axis=0)


def step(p: Any, xp: Any) -> Any:
    return p[0] + p[1] / (1 + xp.exp((p[2] - TIMES) * p[3]))


def rugged(seed: int) -> list[Regression]:
    """Made-up fits with several minima. The truth is anywhere in the inner part of the box."""
    rng = np.random.default_rng(seed)
    boxes = {
        damped: [(0.2, 3), (0, 1), (0, 40), (-np.pi, np.pi)],
        peak: [(0.2, 3), (0, 4), (0.01, 0.2), (-1, 1)],
        two_decays: [(0, 5), (0, 8)] * 2,
        two_tones: [(0.1, 2), (1, 30), (-np.pi, np.pi)] * 2,
        three_peaks: [(0.1, 2)] * 3 + [(0, 4)] * 3 + [(0.02, 0.3)] * 3,
        step: [(-5, 5), (-5, 5), (0, 4), (1, 30)],
    }

    def made(model: Residuals, box: np.ndarray) -> Regression:
        truth = box[:, 0] + rng.uniform(0.1, 0.9, len(box)) * np.ptp(box, axis=1)
        data = model(truth, np) + rng.normal(0, 0.05, len(TIMES))
        return Regression(model.__name__, lambda p, xp: model(p, xp) - data, box, box.T[:0], truth)

    return [made(model, np.array(box, float)) for model, box in boxes.items()]
