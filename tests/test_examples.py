"""Each example runs as a user would run it, finds the known answer, and draws its plot."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
CHECKS = {
    "ode_fit": lambda ns: all(
        ns["result"].x[name] == pytest.approx(rate, rel=0.05) for name, rate in ns["TRUTH"].items()
    ),
    "lennard_jones": lambda ns: ns["result"].fun.min() == pytest.approx(-16.505384, abs=1e-3),
    "pressure_vessel": lambda ns: (
        ns["result"].fun == pytest.approx(6059.714, abs=0.05) and ns["result"].success
    ),
    "many_fits": lambda ns: 0.92 < np.mean(np.abs(ns["misses"]) < 2) < 0.97,
    "outside_program": lambda ns: ns["result"].x["solver"] == "rk4" and ns["result"].fun < 0.01,
    "arm_poses": lambda ns: len(ns["poses"].x) == 4 and ns["poses"].fun.max() < 1e-12,
    # The lightest truss has a drop of 2 m, with both bars at the limit.
    "truss_front": lambda ns: ns["front"].fun["volume"][0] == pytest.approx(0.004, rel=0.01),
    "new_policy": lambda ns: np.median(ns["result"].fun) < 10,
}
QUICK = "ode_fit", "new_policy"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=() if path.stem in QUICK else pytest.mark.long)
        for path in sorted(ROOT.glob("examples/*.py"))
    ],
)
def test_example(path):
    assert CHECKS[path.stem](runpy.run_path(str(path), run_name="__main__"))
    assert plt.imread(f"{path.stem}.png").std() > 0
