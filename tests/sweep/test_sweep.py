import os
import signal
import sys
import time

import jax
import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import DATA, LOOPBACK, command

import udejax
from udejax import analysis, sweep
from udejax.cli import main
from udejax.storage import results
from udejax.sweep import jobs
from udejax.sweep.computation import Computation

SMALL = ["run", "--suite", "cec2014", "--dim", "10", "--functions", "1,9", "--max-evals", "1500"]
OWN_CODE = """
import math
import os
import signal
import time
from pathlib import Path

import udejax
from udejax.parts import DiversityTournament, part


@part
class Greedy(DiversityTournament):
    def select(self, store, draws, T, count):
        return super().select(store, draws, T * 0 + 1, count)


def greedy(gensize=100):
    return udejax.ude(policy=Greedy(), gensize=gensize)


def bowl(x):
    time.sleep(2e-4)
    return math.fsum(x * x)


bowl.bounds, bowl.optimum = [(-1, 2)] * 2, 0


def cone(dim):
    def function(x):
        return abs(x).sum() + 3

    function.bounds = [(-1, 2)] * dim
    return function
"""


def run(out, *flags):
    return main([*SMALL, "--algorithm", "de", "--out", str(out), *flags])


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.parquet")}


def assert_same_runs(first, second):
    pd.testing.assert_frame_equal(
        *(analysis.load(folder, traces=True) for folder in (first, second)), check_exact=True
    )


def test_a_run_prints_a_summary_and_stores_what_minimize_finds(tmp_path, capsys, x64):
    assert run(tmp_path, "--runs", "3", "--seed", "5") == 0
    printed = capsys.readouterr()
    assert "100%" in printed.err
    assert "F9" in printed.out
    assert "6 runs added" in printed.out
    frame, problem = analysis.load(tmp_path), udejax.problems.cec2014(9, 10)
    assert list(frame)[:7] == [
        "suite",
        "function",
        "dim",
        "algorithm",
        "run",
        "evaluations",
        "error",
    ]
    direct = udejax.minimize(
        problem, problem.bounds, algorithm="de", max_evals=1500, runs=3, seed=5
    )
    assert (
        frame[frame["function"] == 9]["error"].tolist() == (direct.fun - problem.optimum).tolist()
    )
    header = pq.read_schema(results.part_paths(tmp_path)[0]).metadata[b"udejax"].decode()
    assert all(word in header for word in ('"version": 1', '"jax"', '"seed": 5', "adaptation.F"))


def test_adding_runs_reuses_what_is_there(tmp_path, capsys):
    run(tmp_path / "grown", "--runs", "2")
    before = files(tmp_path / "grown")
    run(tmp_path / "grown", "--runs", "5")
    assert "6 runs added" in capsys.readouterr().out
    assert before.items() < files(tmp_path / "grown").items()
    run(tmp_path / "direct", "--runs", "5")
    assert_same_runs(tmp_path / "grown", tmp_path / "direct")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--algorithm", "de=de(F=0.7)"], "F was 0.5, now 0.7"),
        (["--algorithm", "de", "--seed", "1"], "seed was 0, now 1"),
        (["--algorithm", "shade", "--max-evals", "900"], "budget was 1500, now 900"),
    ],
)
def test_clashing_settings_are_refused_by_name(tmp_path, capsys, flags, cause):
    run(tmp_path, "--runs", "1")
    before = files(tmp_path)
    assert main([*SMALL, "--runs", "2", "--out", str(tmp_path), *flags]) == 2
    assert cause in capsys.readouterr().err
    assert files(tmp_path) == before


def test_after_a_full_disk_the_same_command_finishes(tmp_path, monkeypatch, capsys):
    real, calls = pq.write_table, []

    def fills_up(table, file, **options):
        calls.append(1)
        if len(calls) == 2:
            file.write(b"PAR1")
            raise OSError(28, "No space left on device")
        real(table, file, **options)

    monkeypatch.setattr(pq, "write_table", fills_up)
    monkeypatch.setattr(jobs, "_WORK_OF_JOB", 1)
    assert run(tmp_path / "full", "--runs", "2") == 2
    assert "No space" in capsys.readouterr().err
    assert len(analysis.load(tmp_path / "full")) == 1
    assert run(tmp_path / "full", "--runs", "2") == run(tmp_path / "clean", "--runs", "2") == 0
    assert_same_runs(tmp_path / "full", tmp_path / "clean")


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """The user's file, flags that run it slowly enough to interrupt, and their clean result."""
    folder = tmp_path_factory.mktemp("own")
    (folder / "my_ideas.py").write_text(OWN_CODE)
    source = folder / "my_ideas.py"
    flags = [
        "run",
        "--problem",
        f"{source}:bowl",
        "--algorithm",
        f"{source}:greedy(gensize=50)",
        "--runs",
        "12",
        "--max-evals",
        "400",
        "--quiet",
    ]
    assert main([*flags, "--out", str(folder / "clean")]) == 0
    return source, flags, folder / "clean"


def wait_for_parts(folder, count, process):
    deadline = time.monotonic() + 120
    while len(results.part_paths(folder)) < count:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.long
def test_ctrl_c_kill_and_two_commands_at_once_all_end_in_the_same_numbers(own, tmp_path):
    _, flags, clean = own
    for stop, parts, code in ((signal.SIGINT, 1, 130), (signal.SIGKILL, 4, -9)):
        process = command(*flags, "--out", tmp_path)
        wait_for_parts(tmp_path, parts, process)
        process.send_signal(stop)
        process.communicate(timeout=60)
        assert process.returncode == code
    before = files(tmp_path)
    assert len(before) < 12
    both = [command(*flags, "--out", tmp_path) for _ in range(2)]
    assert [process.wait(120) for process in both] == [0, 0]
    assert before.items() < files(tmp_path).items()
    assert len(files(tmp_path)) == 12
    assert_same_runs(tmp_path, clean)


@pytest.mark.long
def test_dask_with_a_worker_killed_midway_gives_the_local_results(own, tmp_path):
    from distributed import Client, LocalCluster

    source, flags, clean = own
    # The workers start without the user's folder on their path, as on another machine.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [p for p in sys.path if p != str(source.parent)])
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=str(tmp_path), **LOOPBACK
        )
    with cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        process = command(
            *flags, "--out", tmp_path / "own", "--scheduler", cluster.scheduler_address
        )
        wait_for_parts(tmp_path / "own", 2, process)
        os.kill(victim, signal.SIGKILL)
        assert len(files(tmp_path / "own")) < 12
        assert process.wait(180) == 0, process.stderr.read()
        assert run(tmp_path / "suite", "--runs", "3", "--scheduler", cluster.scheduler_address) == 0
    assert_same_runs(tmp_path / "own", clean)
    run(tmp_path / "local", "--runs", "3")
    assert_same_runs(tmp_path / "suite", tmp_path / "local")


def test_a_toml_file_with_flags_on_top_and_a_problem_without_optimum(own, tmp_path):
    config = tmp_path / "sweep.toml"
    text = f"problem = '{own[0]}:cone'\ndims = [3]\nruns = 9\nmax-evals = 5000\n"
    text += "[[algorithms]]\nname = 'de'\nlabel = '../x: <y>'\nC = 0.9\n"
    config.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert main(["run", str(config), "--runs", "2", "--out", str(tmp_path / "out"), "--quiet"]) == 0
    frame = analysis.load(tmp_path / "out")
    assert (
        frame[["suite", "dim", "algorithm"]].to_numpy().tolist() == [["cone", 3, "../x: <y>"]] * 2
    )
    assert frame["error"].tolist() == pytest.approx([3, 3], abs=1e-3)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "sweep.toml"]


def test_a_solved_run_is_retired_at_the_evaluation_that_solved_it(tmp_path):
    sweep.run(sweep.plan(suite="cec2022", dim=10, functions=1, algorithm="shade", runs=2), tmp_path)
    for row in analysis.load(tmp_path, traces=True).itertuples():
        assert row.error == 0
        assert row.evaluations < row.budget == 200_000
        assert ((row.trace_error == 0) == (row.trace_evaluations >= row.evaluations)).all()


def test_runs_on_cec_2017_are_recorded_at_the_sampling_points_of_cec_2024():
    (study,) = sweep.plan(suite="cec2017", dim=30, functions=1)
    assert set(range(300, 300_001, 300)) <= set(Computation(study).marks)


def test_the_defaults_are_the_official_protocols():
    def protocol(suite):
        return [
            (s.subjects[0].dim, len(s.subjects), s.budget, s.runs) for s in sweep.plan(suite=suite)
        ]

    assert protocol("cec2014") == [(dim, 30, 10_000 * dim, 51) for dim in (10, 30, 50, 100)]
    assert protocol("CEC-2022") == [(10, 12, 200_000, 30), (20, 12, 1_000_000, 30)]


def test_a_damaged_file_is_named_and_kept(tmp_path, capsys):
    run(tmp_path, "--runs", "1")
    victim = results.part_paths(tmp_path)[0]
    victim.write_bytes(victim.read_bytes()[:300])
    assert run(tmp_path, "--runs", "1") == 2
    assert f"{victim} is damaged" in capsys.readouterr().err
    assert victim.stat().st_size == 300


def test_xla_is_not_asked_for_the_memory_again_at_each_run(tmp_path, monkeypatch):
    asked, ask = [], jax.stages.Compiled.memory_analysis
    monkeypatch.setattr(
        jax.stages.Compiled, "memory_analysis", lambda program: asked.append(1) or ask(program)
    )
    size = {"dim": 2, "functions": [1, 2], "runs": 5, "max_evals": 321}
    sweep.run(sweep.plan(suite="bbob", algorithm="de", **size), tmp_path)
    assert len(asked) == 1


@pytest.mark.parametrize("is_earlier", [True, False])
def test_runs_of_an_earlier_auto_are_kept_but_not_added_to(tmp_path, is_earlier):
    (study,) = sweep.plan(suite="bbob", dim=2, functions=1, algorithm="auto", runs=1)
    (row,) = pq.read_table(DATA / "results-v2/bbob_d2_f1_de_runs0-0.parquet").to_pylist()
    settings = study.settings(study.subjects[0])
    if is_earlier:
        del settings["edition"]
    results.write_part(tmp_path / "part.parquet", [row | {"algorithm": "auto"}], settings, {})
    assert sweep.run([study], tmp_path) == 0
    if is_earlier:
        with pytest.raises(ValueError, match="label"):
            sweep.run(
                sweep.plan(suite="bbob", dim=2, functions=1, algorithm="auto", runs=2), tmp_path
            )
