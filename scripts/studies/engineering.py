"""Small problems of engineering, on which nothing in udejax was tuned."""

import numpy as np
from scipy import integrate

from studies.disguises import Case


def _controller(gains: np.ndarray) -> float:
    """The summed error of a PID loop round two lags and a delay. It fails if the loop diverges."""
    (p, i, d), step = gains, 0.1
    inputs, first, output, integral, last, total = [0.0] * 10, 0.0, 0.0, 0.0, 1.0, 0.0
    for tick in range(300):
        error = 1 - output
        integral += step * error
        inputs.append(p * error + i * integral + d * (error - last) / step)
        first += step * (inputs[tick] - first) / 2
        output, last = output + step * (first - output), error
        total += step**2 * tick * abs(error)
        if abs(output) > 10:
            return np.nan
    return float(f"{total:.5g}")


def _yields(rates: np.ndarray, tolerance: float) -> np.ndarray:
    a, b, c, d = rates
    matrix = np.array([[-a, b, 0], [a, -b - c, d], [0, c, -d]])
    times = np.linspace(0, 5, 11)
    return integrate.odeint(lambda y, t: matrix @ y, [1, 0, 0], times, rtol=tolerance)


_MEASURED = _yields(np.array([1.7, 0.4, 0.9, 0.15]), 1e-10)


def _kinetics(rates: np.ndarray) -> float:
    """A fit of two reversible reactions, through a solver with a loose tolerance."""
    return float(((_yields(rates, 1e-3) - _MEASURED) ** 2).sum())


def _coating(design: np.ndarray) -> float:
    """The percent of visible light that three layers on glass reflect."""
    indices = np.array([1.63, 2.35, 1.38, 2.05])[design[:3].astype(int)]
    waves = np.linspace(420, 680, 14)
    admittance = np.full(len(waves), 1.52 + 0j)
    for index, thickness in zip(indices, design[3:], strict=True):
        turn = 1j * np.tan(2 * np.pi * index * thickness / waves)
        admittance = index * (admittance + index * turn) / (index + admittance * turn)
    return float(100 * np.mean(np.abs((1 - admittance) / (1 + admittance)) ** 2))


def _gears(teeth: np.ndarray) -> float:
    """How far a train of four gears is from a ratio of 6.931."""
    return float(abs(teeth[0] * teeth[1] / (teeth[2] * teeth[3]) - 6.931))


PROBLEMS = {
    "a PID controller": Case([("real", 0, 10)] * 3, _controller),
    "reaction rates": Case([("real", 0, 10)] * 4, _kinetics),
    "a coating": Case([("choice", 0, 3)] * 3 + [("real", 10, 300)] * 3, _coating),
    "a gear train": Case([("integer", 12, 60)] * 4, _gears),
}
