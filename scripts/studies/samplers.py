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
    """The median and mean milliseconds of the last trials, and the seconds of the whole study."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    kind = optuna.samplers.TPESampler if sampler == "TPE" else compat.OptunaSampler
    study, times = optuna.create_study(sampler=kind(seed=0)), [time.perf_counter()]
    study.optimize(
        lambda trial: rosen([trial.suggest_float(f"x{i}", -5, 5) for i in range(int(dim))]),
        TRIALS,
        callbacks=[lambda *_: times.append(time.perf_counter())],
    )
    last = 1000 * np.diff(times)[-TIMED:]
    return [np.median(last), last.mean(), times[-1] - times[0]]


def measure(out: Path) -> str:
    def table(title: str, function: Any, names: Any, form: str, shown: int = 2) -> str:
        rows = []
        for name in names:
            stem = "".join(filter(str.isalnum, f"{function.__name__} {name}"))
            cells = [kept(out / each / f"{stem}.json", function, each, name) for each in SAMPLERS]
            texts = [", ".join(format(value, form) for value in cell[:shown]) for cell in cells]
            rows.append([name, *texts, np.divide(*cells)[:shown].round(2)])
        return markdown(title, ["", *SAMPLERS, "ratio"], rows)

    timing = f"By variables: median and mean ms a trial at {TRIALS:,}, and seconds in all"
    return (
        table("Percent of a table that is as good, at 30 and 100", tabled, disguises.TABLES, ".3g")
        + table(f"Shares of the targets at {MARKS[:2]}", disguised, disguises.DISGUISES, ".2f")
        + table(timing, _timed, ["5", "20"], ".1f", 3)
    )
