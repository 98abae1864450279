"""Problems with known answers on which a search may settle in the wrong place, and easy ones.

Each function takes the array module, `numpy` or `jax.numpy`, after the point.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

OPEN, POSITIVE = (-np.inf, np.inf), (0, np.inf)


class Trap(NamedTuple):
    kind: str
    name: str
    function: Callable[[Any, Any], Any]
    """It gives residuals if the problem `is_fit`, and else one value."""
    bounds: Any
    answer: Any
    """A point in the basin of the global minimum."""
    x0: Any = None
    is_fit: bool = False

    def value(self, x: Any, xp: Any = np) -> Any:
        found = self.function(x, xp)
        return (found**2).sum() if self.is_fit else found

    def least(self) -> float:
        """By SciPy, from the `answer`."""
        start = np.asarray(self.answer, float)
        unit = np.where(start == 0, 1, abs(start))
        box = np.asarray(self.bounds, float) / unit[:, None]
        size = abs(self.value(start)) or 1
        options = {"xatol": 1e-10, "fatol": 1e-13, "maxfev": 20_000}
        found = optimize.minimize(
            lambda u: self.value(u * unit) / size,
            start / unit,
            method="Nelder-Mead",
            bounds=box,
            options=options,
        )
        return float(found.fun * size)


def traps(seed: int = 0) -> list[Trap]:
    """Another `seed` gives other problems of the same kinds."""
    rng = np.random.default_rng(seed)
    kinds = _wells, _peaks, _frequencies, _flat_starts, _open_fits, _open_functions
    return [trap for kind in kinds for trap in kind(rng)] + list(_classics())


def _gaussians(centres: Any, widths: Any, depths: Any, x: Any, xp: Any) -> Any:
    return -(depths * xp.exp(-0.5 * ((x - centres) ** 2).sum(axis=1) / widths**2)).sum()


def _wells(rng: Any) -> Iterator[Trap]:
    """The deepest is the narrowest: 2% to 12% of the range, beside others of 10% to 25%."""
    narrow = {1: (0.2, 0.5), 2: (0.4, 0.8), 3: (0.7, 1.2)}
    for number in range(30):
        dim, count = (1, 2, 2, 2, 3)[number % 5], (2, 2, 4)[number % 3]
        while True:
            centres = rng.uniform(-4, 4, (count, dim))
            if np.linalg.norm(centres[1:] - centres[0], axis=1).min() > 3.5:
                break
        widths = np.append(rng.uniform(*narrow[dim]), rng.uniform(1, 2.5, count - 1))
        depths = np.append(0, rng.uniform(0.5, 1, count - 1))
        depths[0] = rng.uniform(1.2, 2) * depths.sum()
        function = partial(_gaussians, centres, widths, depths)
        yield Trap("wells", f"{count} in {dim}, {number}", function, [(-5, 5)] * dim, centres[0])


def _misfit(model: Any, t: Any, y: Any, p: Any, xp: Any) -> Any:
    return model(t, p, xp) - y


def _fit(kind: str, name: str, model: Any, t: Any, noise: Any, bounds: Any, truth: Any) -> Trap:
    truth = np.asarray(truth, float)
    function = partial(_misfit, model, t, model(t, truth, np) + noise)
    return Trap(kind, name, function, bounds, truth, is_fit=True)


def peaks(t: Any, p: Any, xp: Any) -> Any:
    """A height, a place and a width for each, and then a background."""
    heights, places, widths = p[:-1].reshape(-1, 3).T[..., None]
    return (heights * xp.exp(-0.5 * ((t - places) / widths) ** 2)).sum(axis=0) + p[-1]


def sine(t: Any, p: Any, xp: Any) -> Any:
    return p[0] * xp.sin(p[1] * t + p[2])


def sigmoid(t: Any, p: Any, xp: Any) -> Any:
    return p[0] * (0.5 + 0.5 * xp.tanh(0.5 * p[2] * (t - p[1])))


def decay(t: Any, p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-t / p[1]) + p[2]


def saturation(t: Any, p: Any, xp: Any) -> Any:
    return p[0] * t / (p[1] + t)


def _peaks(rng: Any) -> Iterator[Trap]:
    """Every other model has one peak fewer than its data, so even the best fit leaves a pattern."""
    t = np.linspace(0, 10, 100)
    for number in range(18):
        count, lacks = 1 + number % 3, number % 2
        places = rng.permutation(np.arange(1.5, 9, 1.75))[: count + 1] + rng.normal(0, 0.2)
        rows = np.c_[rng.uniform(1, 2, count + 1), places, rng.uniform(0.15, 0.35, count + 1)]
        rest = lacks * peaks(t, np.append(rows[-1] * [0.3, 1, 0.7], 0), np)
        bounds = [(0, 5), (0, 10), (0.05, 2)] * count + [(-1, 1)]
        noise, truth = rest + rng.normal(0, 0.05, len(t)), np.append(rows[:-1], 0.2)
        yield _fit("peaks", f"{count}, {number}", peaks, t, noise, bounds, truth)


def _frequencies(rng: Any) -> Iterator[Trap]:
    for number in range(18):
        uneven = rng.uniform(0, 10, 40)
        t = (np.linspace(0, 10, 40), np.sort(uneven), uneven)[number % 3]
        name = f"{('even', 'uneven', 'unsorted')[number % 3]}, {number}"
        truth = 1, rng.uniform(2, 11), rng.uniform(-3, 3)
        noise = rng.normal(0, (0.2, 0.5)[number % 2], len(t))
        yield _fit("frequencies", name, sine, t, noise, [(0, 3), (0.1, 12), (-4, 4)], truth)


def _flat_starts(rng: Any) -> Iterator[Trap]:
    """At `x0`, where SciPy's `curve_fit` begins, the data do not depend on some parameters."""
    for number in range(12):
        far, noise = 10 ** rng.uniform(2, 4), rng.normal(0, 0.03, 30)
        t = far * np.linspace(0.4, 1.6, 30)
        model, truth = [
            (sigmoid, [1, far * rng.uniform(0.8, 1.2), 10 / far]),
            (peaks, [1, far * rng.uniform(0.7, 1.3), 0.1 * far, 0.2]),
            (decay, [3, far * rng.uniform(0.3, 0.6), 0.2]),
        ][number % 3]
        name, bounds = f"{model.__name__}, {number}", [OPEN] * len(truth)
        yield _fit("flat starts", name, model, t, noise, bounds, truth)._replace(
            x0=np.ones(len(truth))
        )


def _open_fits(rng: Any) -> Iterator[Trap]:
    """In units from 1e-12 to 1e9, with no start."""
    for number in range(12):
        tall, long = 10 ** rng.uniform(-12, 9, 2)
        t, noise = long * np.linspace(1, 10, 60), tall * rng.normal(0, 0.02, 60)
        model, truth, bounds = [
            (peaks, [tall, 4 * long, 0.4 * long, 0.3 * tall], [POSITIVE, (t[0], t[-1])]),
            (decay, [tall, 3 * long, 0.2 * tall], [POSITIVE] * 2 + [OPEN]),
            (saturation, [tall, 3 * long], []),
        ][number % 3]
        bounds += [POSITIVE] * (len(truth) - len(bounds))
        yield _fit("open bounds", f"{model.__name__}, {number}", model, t, noise, bounds, truth)


def _dent(centre: Any, x: Any, xp: Any) -> Any:
    """Most descents run off towards 0 at infinity."""
    return 1 / (1 + 0.02 * (x**2).sum()) - 2 * xp.exp(-((x - centre) ** 2).sum() / 2)


def _open_functions(rng: Any) -> Iterator[Trap]:
    for number in range(8):
        centre = rng.uniform(-3, 3, 1 + number % 2)
        bounds = [OPEN] * len(centre)
        yield Trap("open bounds", f"dent, {number}", partial(_dent, centre), bounds, centre)


def _classics() -> Iterator[Trap]:
    def powell(x: Any, xp: Any) -> Any:
        return (1e4 * x[0] * x[1] - 1) ** 2 + (xp.exp(-x).sum() - 1.0001) ** 2

    def easom(x: Any, xp: Any) -> Any:
        return -xp.cos(x).prod() * xp.exp(-((x - np.pi) ** 2).sum())

    def eggholder(x: Any, xp: Any) -> Any:
        a, b = x[0], x[1] + 47
        return -b * xp.sin(xp.sqrt(abs(a / 2 + b))) - a * xp.sin(xp.sqrt(abs(a - b)))

    def michalewicz(x: Any, xp: Any) -> Any:
        return -(xp.sin(x) * xp.sin(np.arange(1, len(x) + 1) * x**2 / np.pi) ** 20).sum()

    def schwefel(x: Any, xp: Any) -> Any:
        return -(x * xp.sin(xp.sqrt(abs(x)))).sum()

    def ackley(x: Any, xp: Any) -> Any:
        ripples = xp.exp(xp.cos(2 * np.pi * x).mean())
        return 20 + np.e - 20 * xp.exp(-0.2 * xp.sqrt((x**2).mean())) - ripples

    def rastrigin(x: Any, xp: Any) -> Any:
        return (x**2 - 10 * xp.cos(2 * np.pi * x) + 10).sum()

    def griewank(x: Any, xp: Any) -> Any:
        return 1 + (x**2).sum() / 4000 - xp.cos(x / np.sqrt(np.arange(1, len(x) + 1))).prod()

    def drop_wave(x: Any, xp: Any) -> Any:
        return -(1 + xp.cos(12 * xp.sqrt((x**2).sum()))) / (2 + 0.5 * (x**2).sum())

    def freudenstein(x: Any, xp: Any) -> Any:
        a, b = x
        return (a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((1 + b) * b - 14) * b) ** 2

    def styblinski(x: Any, xp: Any) -> Any:
        return (x**4 - 16 * x**2 + 5 * x).sum() / 2

    def shekel(x: Any, xp: Any) -> Any:
        places = np.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]])
        return -(1 / (((x - places) ** 2).sum(axis=1) + np.array([1, 2, 2, 4, 4]) / 10)).sum()

    for function, side, answer in [
        (powell, (-10, 10), [1.098e-5, 9.106]),
        (easom, (-20, 20), [np.pi] * 2),
        (eggholder, (-512, 512), [512, 404.2319]),
        (michalewicz, (0, np.pi), [2.2029, 1.5708, 1.285, 1.9231, 1.7205]),
        (schwefel, (-500, 500), [420.97] * 3),
        (ackley, (-5, 5), [0] * 2),
        (ackley, (-32, 32), [0] * 5),
        (rastrigin, (-5.12, 5.12), [0] * 2),
        (rastrigin, (-5.12, 5.12), [0] * 5),
        (griewank, (-100, 100), [0] * 2),
        (drop_wave, (-5.12, 5.12), [0] * 2),
        (freudenstein, (-10, 15), [5, 4]),
        (styblinski, (-5, 5), [-2.9035] * 4),
        (shekel, (0, 10), [4] * 4),
    ]:
        name = f"{function.__name__} in {len(answer)}"
        yield Trap("classics", name, function, [side] * len(answer), answer)


def easy() -> list[Trap]:
    def bowl(x: Any, xp: Any) -> Any:
        return 3 + ((x - 1) ** 2).sum()

    def ellipsoid(x: Any, xp: Any) -> Any:
        return (xp.cumsum(x - 1) ** 2 * np.geomspace(1, 1e3, len(x))).sum()

    def rosenbrock(x: Any, xp: Any) -> Any:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def camel(x: Any, xp: Any) -> Any:
        a, b = x
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2

    def line(t: Any, p: Any, xp: Any) -> Any:
        return p[0] * t + p[1]

    sizes = {bowl: (2, 5, 20), ellipsoid: (3, 10), rosenbrock: (2, 3, 6)}
    found = [
        Trap("easy", f"{function.__name__} in {dim}", function, [(-5, 5)] * dim, np.ones(dim))
        for function, dims in sizes.items()
        for dim in dims
    ]
    found += [
        Trap("easy", f"{f.__name__} in {len(x0)}, open", f, [OPEN] * len(x0), np.ones(len(x0)), x0)
        for f, x0 in ((bowl, [2.0, -1, 0, 3]), (rosenbrock, [-1.2, 1]))
    ]
    found.append(Trap("easy", "camel", camel, [(-3, 3), (-2, 2)], [0.09, -0.71]))
    t, noise = np.linspace(0, 10, 40), np.random.default_rng(0).normal(0, 0.05, 40)
    for model, bounds, truth in [
        (line, [OPEN] * 2, [2, 1]),
        (decay, [(0, 10), (0.1, 10), (-5, 5)], [3, 2, 0.5]),
        (saturation, [POSITIVE] * 2, [2, 3]),
        (sigmoid, [(0, 5), (0, 10), (0, 5)], [2, 4, 1.5]),
        (peaks, [(0, 5), (0, 10), (0.1, 5), (-2, 2)], [2, 4, 1, 0.5]),
    ]:
        found.append(_fit("easy", model.__name__, model, t, noise, bounds, truth))
    return found
