"""`OptunaSampler` beside TPE, both through Optuna: what they find, and the time that they take."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import rosen

from studies import disguises
from studies.common import kept, markdown
from studies.simulators import MARKS, disguised, tabled
from udejax import compat

SAMPLERS = "OptunaSampler", "TPE"
TRIALS, TIMED = 1000, 100


def _timed(sampler: str, dim: str) -> list[float]:
    """The mean milliseconds of the last trials, and the seconds of the study with any compiling."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    kind = optuna.samplers.TPESampler if sampler == "TPE" else compat.OptunaSampler
    study, times = optuna.create_study(sampler=kind(seed=0)), [time.perf_counter()]
    study.optimize(
        lambda trial: rosen([trial.suggest_float(f"x{i}", -5, 5) for i in range(int(dim))]),
        TRIALS,
        callbacks=[lambda *_: times.append(time.perf_counter())],
    )
    return [1000 * (times[-1] - times[-1 - TIMED]) / TIMED, times[-1] - times[0]]


def measure(out: Path) -> str:
    def table(title: str, function: Any, names: Any, form: str) -> str:
        rows = []
        for name in names:
            stem = "".join(filter(str.isalnum, f"{function.__name__} {name}"))
            cells = [kept(out / each / f"{stem}.json", function, each, name) for each in SAMPLERS]
            shown = [", ".join(format(value, form) for value in cell[:2]) for cell in cells]
            rows.append([name, *shown, np.divide(*cells)[:2].round(2)])
        return markdown(title, ["", *SAMPLERS, "ratio"], rows)

    timing = f"By variables: milliseconds a trial at {TRIALS:,} trials, and seconds in all"
    return (
        table("Percent of a table that is as good, at 30 and 100", tabled, disguises.TABLES, ".3g")
        + table(f"Shares of the targets at {MARKS[:2]}", disguised, disguises.DISGUISES, ".2f")
        + table(timing, _timed, ["5", "20"], ".1f")
    )
