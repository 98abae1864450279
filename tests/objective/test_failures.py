"""Functions that raise, hang or die, and processes that are killed."""

import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import BOX, Spy, assert_same_result, on_host

import udejax


def fragile(x):
    if x[0] < -1:
        raise ArithmeticError("=did not converge")
    return np.sum((x - 1) ** 2)


def is_gone(pid):
    try:
        psutil.Process(pid).wait(10)
    except psutil.TimeoutExpired:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        pass
    return True


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_caught_errors_are_the_worst_value_counted_and_logged(tmp_path, suffix):
    log = tmp_path / f"log{suffix}"
    options = {"catch": ArithmeticError, "log": log, "checkpoint": tmp_path / "run.npz"}
    on_host(fragile, max_evals=50, **options)
    result = on_host(fragile, max_evals=400, **options)
    spy = Spy(lambda x: np.nan if x[0] < -1 else fragile(x))
    assert_same_result(result, on_host(spy, max_evals=400))
    assert result.nfail == np.isnan(spy.values).sum() > 0

    table = pd.read_csv(log) if suffix == ".csv" else pd.read_parquet(log)
    np.testing.assert_allclose(table[["x[0]", "x[1]", "x[2]"]], spy.points, 1e-12)
    np.testing.assert_allclose(table["fun"], spy.values, 1e-12)
    assert set(table["error"].dropna()) == {"ArithmeticError: =did not converge"}
    assert sorted(path.name for path in tmp_path.iterdir()) == [log.name, "run.npz"]

    before = log.read_bytes()
    with pytest.raises(ValueError, match="another file"):
        on_host(lambda p: p["a"], {"a": (0, 1)}, log=log)
    assert log.read_bytes() == before


def test_a_log_names_variables_and_keeps_text_as_text(tmp_path):
    space = {"=name": udejax.Choice(["=1+1", "b,\nc"]), "mix": [(0, 1)] * 2}
    on_host(lambda p: p["mix"].sum(), space, 40, log=tmp_path / "log.csv")
    table = pd.read_csv(tmp_path / "log.csv")
    assert list(table)[:4] == ["'=name", "mix[0]", "mix[1]", "fun"]
    assert set(table["'=name"]) == {"'=1+1", "b,\nc"}


def test_if_everything_fails_it_stops_early_with_the_first_error():
    result = udejax.minimize(fragile, [(-5, -2)] * 3, catch=ArithmeticError)
    assert not result.success
    assert 64 <= result.nfail == result.nfev < 200
    assert "ArithmeticError: =did not converge" in result.message


def test_a_hang_is_ended_with_all_that_it_started_and_a_death_is_caught(tmp_path):
    def function(x):
        if x.tolist() == [5, 0, 0]:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            (tmp_path / "pids").write_text(f"{os.getpid()} {child.pid}")
            child.wait()
        if x.tolist() == [-5, 0, 0]:
            os._exit(1)
        return float(x @ x)

    options = {"x0": [[5, 0, 0], [-5, 0, 0]], "workers": 2, "timeout": 3}
    result = on_host(function, max_evals=40, catch=OSError, **options)
    assert (result.success, result.nfev, result.nfail) == (True, 40, 2)
    assert all(is_gone(int(pid)) for pid in (tmp_path / "pids").read_text().split())


def test_another_exception_arrives_as_itself_and_leaves_no_process(tmp_path, capfd):
    def function(x):
        (tmp_path / f"{os.getpid()}.pid").touch()
        if x[0] == 5:
            (tmp_path / "first").touch()
        if x[0] == -5:
            while not (tmp_path / "first").exists():
                time.sleep(0.01)
            raise KeyError("mine")
        time.sleep(600 * (x[0] != 5))
        return 1.0

    options = {"x0": [[5, 0, 0], [-5, 0, 0]], "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyError, match="mine"):
        on_host(function, workers=3, catch=OSError, **options)
    assert all(is_gone(int(path.stem)) for path in tmp_path.glob("*.pid"))
    assert not capfd.readouterr().err
    spy = Spy(lambda x: 1.0)
    assert on_host(spy, max_evals=9, on_change="continue", **options).nfev == 9
    assert len(spy.values) == 8


KILLED = """
import os, sys, numpy as np, udejax
from concurrent.futures import ThreadPoolExecutor
calls, last, power = [], int(sys.argv[1]), int(sys.argv[2])

def function(x):
    calls.append(x)
    if len(calls) == last:
        os.kill(os.getpid(), 9)
    return np.sum(x**power)

more = {"workers": ThreadPoolExecutor(1), "asynchronous": True} if sys.argv[3:] else {}
options = {"algorithm": "ushade-plus", "max_evals": 100, "checkpoint": "run.npz", "log": "log.csv"}
print(udejax.minimize(function, [(-5.0, 5.0)] * 3, **options, **more).fun, len(calls))
"""


@pytest.mark.parametrize("more", [[], ["asynchronous"]])
def test_after_kill_9_no_finished_evaluation_is_made_again(tmp_path, more):
    def run(*arguments):
        command = [sys.executable, "-c", KILLED, *map(str, arguments), *more]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)

    assert run(21, 2).returncode == -9
    if not more:
        with (tmp_path / "run.npz.journal").open("a") as journal:
            journal.write("[0, 0.1, nu")
        assert "belongs to another objective" in run(0, 4).stderr
    best, calls = run(0, 2).stdout.split()
    assert 80 <= int(calls) <= 83, "but for those that check the function"
    table = pd.read_csv(tmp_path / "log.csv")
    assert (len(table), table["fun"].nunique()) == (100, 100)
    assert table["fun"].min() == pytest.approx(float(best), 1e-12)
    if not more:
        assert float(best) == on_host(lambda x: np.sum(x**2), BOX, 100).fun
