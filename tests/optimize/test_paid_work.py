"""However a run ends, and whatever happens to its files, no finished evaluation is lost."""

import csv
import os
import shutil
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, Spy, assert_same_result, on_host, sphere
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from scipy.optimize import rosen

from udejax import CheckpointError, minimize
from udejax.storage import logs

X0 = np.random.default_rng(0).uniform(-5, 5, (40, 3))


def bowl(x):
    return float(np.sum((x - 1) ** 2 - np.cos(5 * x)))


class Killed(BaseException):
    """Leaves the files as kill -9 does, since nothing is saved on the way out."""


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.reader(file))[1:]


class Study(RuleBasedStateMachine):
    """One checkpoint and one log, over many calls that are each ended in some way."""

    @initialize(algorithm=st.sampled_from(["ushade-plus", "local"]), has_x0=st.booleans())
    def begin(self, algorithm, has_x0):
        self.folder = Path(tempfile.mkdtemp())
        self.options = {"algorithm": algorithm, "x0": X0 if has_x0 else None, "catch": OSError}
        self.options |= {"checkpoint": self.folder / "run.npz", "log": self.folder / "log.csv"}
        self.paid, self.budget, self.is_in_batches = [], len(X0), True

    def teardown(self):
        shutil.rmtree(getattr(self, "folder", "none"), ignore_errors=True)

    @rule(
        workers=st.sampled_from([1, 3, 7]),
        asynchronous=st.booleans(),
        ending=st.sampled_from(["budget", "callback", "patience", "ctrl-c", "error", "kill"]),
        harm=st.sampled_from([None, "delete", "cut", "stale"]),
        victim=st.sampled_from(["run.npz", "run.npz.journal", "log.csv"]),
        at=st.integers(2, 60),
        more=st.integers(0, 80),
    )
    def call(self, workers, asynchronous, ending, harm, victim, at, more):
        self.budget += more
        # A killed process takes its workers with it, which threads here would survive.
        workers = 1 if ending == "kill" else workers
        self.is_in_batches &= not (asynchronous and workers > 1)
        calls, lock, path, stale = [], threading.Lock(), self.folder / victim, []

        def function(x):
            with lock:
                calls.append(x)
                number = len(calls)
                if number == 1 and path.exists():
                    stale.append(path.read_bytes())
                if number == at // 2 and harm and path.exists():
                    content = stale[0] if harm == "stale" and stale else path.read_bytes()[:-40]
                    path.unlink() if harm == "delete" else path.write_bytes(content)
            if number == at and ending in ("ctrl-c", "error", "kill"):
                raise {"ctrl-c": KeyboardInterrupt, "error": ZeroDivisionError}.get(ending, Killed)
            time.sleep(1e-3 * (x[0] > 3))
            self.paid.append((*x, np.nan if x[1] > 4 else bowl(x)))
            if x[1] > 4:
                raise OSError("no value here")
            return bowl(x)

        def callback(result):
            return ending == "callback" and len(calls) >= at

        options = {"asynchronous": asynchronous, "callback": callback, "max_evals": self.budget}
        options |= {"patience": at if ending == "patience" else None, "on_change": "continue"}
        with ThreadPoolExecutor(workers) as pool, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*was changed during the run")
            options["workers"] = pool if workers > 1 else None
            try:
                result = minimize(function, BOX, **self.options, **options)
            except ZeroDivisionError as error:
                result = getattr(error, "udejax_result", None)
            except Killed:
                result = None
        logged = [tuple(map(float, row[:4])) for row in rows_of(self.folder / "log.csv")]
        assert Counter(map(repr, logged)) == Counter(repr(tuple(map(float, p))) for p in self.paid)
        if result is not None:
            self.check(result, ending, was_ended=len(calls) >= at)

    def check(self, result, ending, was_ended):
        values = np.array(self.paid)[:, 3]
        assert (result.nfev, result.nfail) == (len(values), np.isnan(values).sum())
        assert result.nfev <= self.budget
        np.testing.assert_equal(result.fun, np.fmin.reduce(values))
        words = {"callback": "callback", "patience": "Stagnated", "ctrl-c": "Interrupted"}
        if result.nfev < self.budget or (was_ended and ending == "ctrl-c"):
            assert words.get(ending, "ZeroDivisionError") in result.message
        is_whole = ending not in ("ctrl-c", "error") or not was_ended
        if self.options["x0"] is not None and is_whole:
            assert set(map(tuple, X0)) <= {each[:3] for each in self.paid}
        if self.is_in_batches and result.nfev == self.budget:
            spy = Spy(lambda x: np.nan if x[1] > 4 else bowl(x))
            whole = {name: self.options[name] for name in ("algorithm", "x0")}
            on_host(spy, max_evals=self.budget, **whole)
            assert Counter(map(tuple, spy.points)) == Counter(each[:3] for each in self.paid)


TestStudy = Study.TestCase
TestStudy.settings = settings(
    max_examples=int(os.environ.get("UDEJAX_STUDIES", 25)),
    stateful_step_count=6,
    suppress_health_check=list(HealthCheck),
)


def test_the_clock_keeps_what_workers_finished_and_starts_nothing_more():
    starts, spy = [], Spy(lambda x: starts.append(time.monotonic()) or time.sleep(0.2) or bowl(x))
    on_host(bowl, max_evals=50)
    with ThreadPoolExecutor(4) as pool:
        began = time.monotonic()
        result = on_host(spy, workers=pool, max_time=1, polish=True)
    assert (result.nfev, result.fun) == (len(spy.values), min(spy.values))
    assert "max_time" in result.message
    assert max(starts) < began + 1.15


@pytest.mark.parametrize("workers", [5, 16])
def test_only_batch_size_and_not_the_number_of_workers_changes_a_run(workers):
    with ThreadPoolExecutor(workers) as pool:
        parallel = minimize(bowl, BOX, max_evals=200, workers=pool, batch_size=1)
    assert_same_result(parallel, minimize(bowl, BOX, max_evals=200))


@pytest.mark.parametrize("jit", [False, True])
def test_x0_comes_before_patience_and_with_a_resume(jit):
    options = {"algorithm": "coordinates", "jit": jit}
    starts = np.vstack([X0, np.ones(3)])
    assert minimize(sphere, BOX, x0=starts, patience=2, **options).fun == 0
    first = minimize(sphere, BOX, max_evals=20, **options)
    more = minimize(sphere, BOX, max_evals=21, resume=first, x0=np.ones(3), **options)
    assert (more.fun, more.nfev) == (0, 21)


@pytest.mark.parametrize("jit", [False, True])
def test_a_polish_is_counted_kept_and_not_paid_for_again(tmp_path, jit):
    options = {"algorithm": "de", "jit": jit, "checkpoint": tmp_path / "run.npz"}
    first = minimize(sphere, BOX, max_evals=1000, polish=True, **options)
    assert_same_result(minimize(sphere, BOX, max_evals=1000, polish=True, **options), first)
    longer = minimize(sphere, BOX, max_evals=1100, **options)
    assert (longer.nfev, longer.fun) == (1100, first.fun)


def test_a_log_changes_nothing_in_a_compiled_run(tmp_path):
    options = {"max_evals": 20_000, "runs": 2}
    logged = minimize(sphere, BOX, log=tmp_path / "log.csv", **options)
    assert_same_result(logged, minimize(sphere, BOX, **options))
    assert logged.njev.min() > 0
    table = pd.read_csv(tmp_path / "log.csv").groupby("run")["fun"]
    assert (table.size().tolist(), table.min().tolist()) == ([20_000] * 2, logged.fun.tolist())


def test_retries_and_the_text_of_a_failure():
    tries = Counter()

    def flaky(x):
        tries[x.tobytes()] += 1
        if tries[x.tobytes()] < 3 or x[0] > 4:
            raise OSError("licence server is busy")
        return bowl(x)

    result = on_host(flaky, max_evals=64, catch=OSError, retries=2)
    assert (result.nfev, set(tries.values())) == (64, {3})
    assert result.nfail == sum(np.frombuffer(x)[0] > 4 for x in tries) > 0
    assert "licence server is busy" in result.message


def test_a_vectorized_failure_is_charged_to_its_own_points():
    def function(x):
        if (x[:, 0] > 4).any():
            raise OSError
        return (x**2).sum(axis=1)

    result = on_host(function, max_evals=40, x0=X0, vectorized=True, catch=OSError)
    assert result.nfail == (X0[:, 0] > 4).sum() > 0


def test_a_worker_that_dies_once_costs_no_failure_and_a_timeout_works_on_threads(tmp_path):
    def function(x):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        time.sleep(600 * (x[0] == 5))
        return float(x @ x)

    with ThreadPoolExecutor(1) as pool:
        options = {"x0": [[0, 0, 0], [5, 0, 0]], "timeout": 2, "workers": pool}
        result = on_host(function, max_evals=3, **options)
    assert (result.fun, result.nfev, result.nfail) == (0, 3, 1)


def test_a_workers_exception_keeps_its_class_and_text():
    class SolverError(Exception):
        def __init__(self, stage, code):
            super().__init__(f"{stage} failed with {code}")

    def function(x):
        raise SolverError("mesh", 3)

    with pytest.raises(SolverError, match="mesh failed with 3"):
        on_host(function, workers=2)


def test_a_checkpoint_has_one_owner_and_holds_only_its_own_work(tmp_path):
    path = tmp_path / "run.npz"

    def intruder(result):
        with pytest.raises(CheckpointError, match="in use"):
            on_host(bowl, checkpoint=path)

    short = on_host(bowl, max_evals=40, checkpoint=path, callback=intruder)
    on_host(bowl, max_evals=100, resume=short, checkpoint=path)
    before, spy = path.read_bytes(), Spy(bowl)
    with pytest.raises(CheckpointError, match="other work"):
        on_host(np.sum, resume=on_host(np.sum, max_evals=200), checkpoint=path)
    assert path.read_bytes() == before
    assert on_host(spy, max_evals=110, resume=short, checkpoint=path).nfev == 110
    assert len(spy.values) == 10 + 3


def test_files_that_others_put_in_place_of_ours_are_kept(tmp_path):
    def function(x):
        if len(spy.values) == 10:
            for name in ("run.npz", "log.csv"):
                (tmp_path / name).write_text("a,b\n1,2\n")
        return bowl(x)

    spy, files = Spy(function), {"checkpoint": tmp_path / "run.npz", "log": tmp_path / "log.csv"}
    with pytest.warns(RuntimeWarning):
        on_host(spy, max_evals=50, **files)
    assert (
        (tmp_path / "run-1.npz").read_text() == (tmp_path / "log.csv").read_text() == "a,b\n1,2\n"
    )
    assert len(rows_of(tmp_path / "log-1.csv")) == 50
    assert on_host(bowl, max_evals=1, resume=tmp_path / "run.npz").nfev == 50


@pytest.mark.parametrize("options", [{"runs": 2}, {"record": True}, {"noisy": True}])
def test_asynchronous_goes_with_other_options(options):
    with ThreadPoolExecutor(4) as pool:
        result = on_host(Spy(), max_evals=1000, workers=pool, asynchronous=True, **options)
    assert np.all(result.nfev == 1000) and np.all(result.fun < 0.5)
    assert (result.stderr is None, result.history.F is None) == (
        "noisy" not in options,
        "record" not in options,
    )


def test_constraints_are_followed_even_if_the_first_point_fails():
    def function(x):
        if not spy.values:
            spy.values.append(np.nan)
            raise OSError
        return x.sum()

    spy, limits = Spy(function), lambda x: [x @ x - 1, x[0] - 3]
    result = minimize(spy, BOX, algorithm="local", constraints=limits, catch=OSError, max_evals=300)
    assert result.fun == pytest.approx(-np.sqrt(3), abs=1e-7)


def test_a_full_archive_drops_rows_but_not_the_result(monkeypatch):
    expected = on_host(bowl, max_evals=6000)
    monkeypatch.setattr("udejax.engine.host.driver.MOST_BYTES", 1)
    result = on_host(bowl, max_evals=6000, resume=on_host(bowl, max_evals=3333))
    assert_same_result(result, expected)
    assert len(result.state.archives[0].table) <= 1024


def test_a_fixed_key_gives_on_the_host_what_it_gives_the_caller():
    def function(x):
        return float(jnp.sum((x - jax.random.normal(jax.random.key(0), (3,))) ** 2))

    result = on_host(function, max_evals=300)
    assert result.fun == function(result.x)


def test_a_finished_run_with_x0_pays_for_nothing_more(tmp_path):
    options = {"x0": X0, "target": 0, "checkpoint": tmp_path / "run.npz"}
    assert on_host(bowl, **options).nfev == on_host(bowl, **options).nfev


def test_a_job_that_an_executor_cancels_is_an_error_and_no_hang():
    class Cancelling:
        def submit(self, call):
            (future := Future()).cancel()
            return future

    with pytest.raises(CancelledError):
        on_host(bowl, workers=Cancelling(), max_time=20)


def test_a_pools_map_starts_nothing_after_an_exit():
    def function(x):
        calls.append(x)
        time.sleep(0.01)
        return sys.exit() if len(calls) == 9 else bowl(x)

    calls = []
    with ThreadPoolExecutor(1) as pool, pytest.raises(SystemExit) as raised:
        on_host(function, workers=pool.map)
    assert (len(calls), raised.value.udejax_result.nfev) == (9, 8)


def test_a_log_with_a_very_long_error_can_be_added_to(tmp_path):
    def function(x):
        raise OSError("no" * 100_000)

    for _ in range(2):
        on_host(function, max_evals=2, catch=OSError, log=tmp_path / "log.csv")
    assert len(rows_of(tmp_path / "log.csv")) == 4


def test_a_polish_that_is_killed_goes_on_as_it_would_have(tmp_path):
    def dies(x):
        if len(spy.values) == 950:
            raise Killed
        return bowl(x)

    spy, options = Spy(dies), {"algorithm": "de", "max_evals": 1000, "polish": True}
    with pytest.raises(Killed):
        on_host(spy, checkpoint=tmp_path / "run.npz", **options)
    resumed = on_host(bowl, checkpoint=tmp_path / "run.npz", **options)
    assert_same_result(resumed, on_host(bowl, **options))


def test_ctrl_c_inside_a_map_function_keeps_what_it_finished():
    def function(x):
        if len(spy.values) == 16:
            raise KeyboardInterrupt
        return bowl(x)

    result = on_host(spy := Spy(function), workers=lambda f, jobs: [f(job) for job in jobs])
    assert (result.nfev, result.fun) == (16, min(spy.values))


def test_a_parquet_log_that_is_cut_short_is_written_again(tmp_path):
    def cuts(x):
        log.write_bytes(log.read_bytes()[:100])
        return bowl(x)

    options = {"log": (log := tmp_path / "log.parquet"), "checkpoint": tmp_path / "run.npz"}
    on_host(bowl, max_evals=30, **options)
    with pytest.warns(RuntimeWarning, match="harmed"):
        on_host(cuts, max_evals=40, on_change="continue", **options)
    assert pd.read_parquet(log)["fun"].nunique() == 40


def test_a_polish_goes_on_past_a_descent_that_the_search_has_made_already():
    assert minimize(rosen, BOX, max_evals=1000, polish=True).nfev == 1000


def test_a_late_improvement_ends_a_stagnation_and_the_run_goes_on():
    calls, lock = [], threading.Lock()

    def function(x):
        with lock:
            calls.append(x)
            number = len(calls)
        if number != 5:
            return 1.0
        # It finishes once the other workers have been given nothing for a while.
        while len(calls) > number or number < 100:
            number = len(calls)
            time.sleep(0.3)
        return 0.0

    with ThreadPoolExecutor(3) as pool:
        result = on_host(function, workers=pool, asynchronous=True, patience=150, max_evals=5000)
    assert result.fun == 0
    assert result.message.startswith("Stagnated")


def test_spare_points_count_towards_patience_in_the_message_too():
    result = on_host(lambda x: 1.0, algorithm="local", batch_size=16, patience=40, max_evals=999)
    assert result.nfev < 100
    assert result.message.startswith("Stagnated")


@pytest.mark.parametrize("kept", [5, 30])
def test_a_log_that_is_cut_just_before_a_write_gets_no_spliced_row(tmp_path, monkeypatch, kept):
    path, spy, write = tmp_path / "log.csv", Spy(bowl), logs.EvaluationLog._write

    def cut_and_write(log, rows, before=None):
        if before and len(spy.values) == 20:
            content = path.read_bytes()
            path.write_bytes(content[: content.rindex(b"\n", 0, -1) + kept])
        write(log, rows, before)

    monkeypatch.setattr(logs.EvaluationLog, "_write", cut_and_write)
    on_host(spy, max_evals=30, log=path)
    assert sorted(float(row[3]) for row in rows_of(path)) == sorted(spy.values)


def test_patience_stops_a_resumed_run_where_it_stops_a_whole_one():
    options = {"algorithm": "ushade-plus", "patience": 40}
    whole = on_host(bowl, max_evals=5000, **options)
    assert whole.message.startswith("Stagnated")
    for stop in range(whole.nfev - 60, whole.nfev, 7):
        first = on_host(bowl, max_evals=stop, **options)
        with ThreadPoolExecutor(2) as pool:
            rest = on_host(bowl, max_evals=5000, resume=first, workers=pool, **options)
        assert (rest.nfev, rest.message) == (whole.nfev, whole.message)


def test_patience_waits_for_the_rest_of_a_resumed_batch():
    study = Study()
    study.begin("ushade-plus", has_x0=True)
    for more in (43, 30, 32):
        study.call(1, False, "budget", None, "run.npz", at=2, more=more)
    study.call(7, True, "patience", None, "run.npz", at=32, more=35)
    study.teardown()
