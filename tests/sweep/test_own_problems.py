"""A user's problem is used as it is now, here and on Dask, and fails with one clear message."""

import shutil
import signal
import time

import pytest
from helpers import DATA, LOOPBACK, command

from udejax import analysis, sweep
from udejax.cli import main

PROBLEM = """
from pathlib import Path

import jax
import jax.numpy as jnp

import beside

def bowl(x):
    return {body}

bowl.bounds = [(-1, 2)] * 2
"""


def write(folder, body, beside="FLOOR = 0"):
    (folder / "edited.py").write_text(PROBLEM.format(body=body))
    (folder / "beside.py").write_text(beside)
    flags = ["--algorithm", "de", "--runs", "1", "--max-evals", "2000", "--quiet"]
    return ["run", "--problem", f"{folder / 'edited.py'}:bowl", *flags]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    from distributed import LocalCluster

    folder = str(tmp_path_factory.mktemp("dask"))
    with LocalCluster(n_workers=0, threads_per_worker=1, local_directory=folder, **LOOPBACK) as own:
        yield own


@pytest.mark.long
def test_with_no_worker_the_command_says_what_it_waits_for(cluster, tmp_path):
    flags = [*write(tmp_path, "x @ x"), "--out", tmp_path / "out"]
    process = command(*flags, "--scheduler", cluster.scheduler_address)
    ours = next(line for line in process.stderr if "dask worker" in line)  # JAX may speak first.
    assert f"dask worker {cluster.scheduler_address}" in ours
    cluster.scale(1)
    assert process.wait(120) == 0


@pytest.fixture(params=["here", "on Dask"])
def where(request, cluster):
    cluster.scale(1)
    return [] if request.param == "here" else ["--scheduler", cluster.scheduler_address]


def test_edits_to_the_file_its_imports_and_its_data_are_used(where, tmp_path, capsys):
    reads = "from pathlib import Path\nFLOOR = int(Path(__file__).with_name('floor').read_text())"
    steps = [
        (1, "FLOOR = 0", 0),
        (2, "FLOOR = 0", 0),
        (2, "FLOOR = 1", 0),
        (2, reads, 2),
        (2, reads, 3),
    ]
    for expected, (constant, beside, floor) in enumerate(steps, 1):
        (tmp_path / "floor").write_text(str(floor))
        flags = write(tmp_path, f"float(x @ x) + {constant} + beside.FLOOR", beside)
        assert main([*flags, *where, "--out", str(tmp_path / str(expected))]) == 0
        assert analysis.load(tmp_path / str(expected))["error"][0] == pytest.approx(expected, 1e-3)
    assert main([*flags, *where, "--out", str(tmp_path / "5")]) == 0
    assert main([*flags, *where, "--out", str(tmp_path / "4")]) == 2
    assert "another version of bowl" in capsys.readouterr().err


def test_a_failure_is_one_message_with_the_users_frames(where, tmp_path, capsys):
    flags = write(tmp_path, "beside.share(x)", "def share(x):\n    return 1 / int(x[0] < 1.9)")
    assert main([*flags, *where, "--out", str(tmp_path / "out")]) == 2
    printed = capsys.readouterr().err
    assert printed.startswith("udejax: error: bowl, D = 2, run 0 of de: ZeroDivisionError")
    frames = [line.rpartition(" in ")[2] for line in printed.splitlines() if "File" in line]
    assert frames == ["bowl", "share"]


def test_data_that_a_worker_lacks_is_refused_by_cause(cluster, tmp_path):
    cluster.scale(1)
    (tmp_path / "floor").write_text("1")
    write(
        tmp_path, "x @ x", "import pathlib\npathlib.Path(__file__).with_name('floor').read_text()"
    )
    studies = sweep.plan(problem=f"{tmp_path / 'edited.py'}:bowl", runs=1)
    (tmp_path / "floor").unlink()
    with pytest.raises(FileNotFoundError, match=r"(?s)floor.*Dask worker.*shared disk"):
        sweep.run(studies, tmp_path / "out", scheduler=cluster.scheduler_address)


@pytest.mark.parametrize(
    "hang",
    ["__import__('time').sleep(999)", "jax.lax.while_loop(lambda t: t < 9, jnp.cos, x[0])"],
)
def test_ctrl_c_ends_a_sweep_whose_function_hangs(tmp_path, hang):
    flags = write(tmp_path, f"Path(__file__).with_name('begun').touch() or {hang}")
    process, deadline = command(*flags, "--out", tmp_path / "out"), time.monotonic() + 100
    try:
        while not (tmp_path / "begun").exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    finally:
        process.kill()


def test_a_folder_with_a_real_valued_t_goes_on_with_it_and_is_never_pooled(tmp_path, capsys):
    old = shutil.copytree(DATA / "results-v1", tmp_path / "old")
    flags = ["run", "--suite", "cec2022", "--dim", "10", "--quiet", "--functions"]
    assert main([*flags, "4", "--runs", "3", "--out", str(old)]) == 0
    assert "real-valued T" in capsys.readouterr().err
    assert main([*flags, "2", "--runs", "1", "--out", str(tmp_path / "new")]) == 0
    runs = analysis.load(old, tmp_path / "new", traces=True)
    assert runs.groupby("algorithm").size().to_dict() == {"ushade": 1, "ushade (real T)": 5}


def test_a_folder_without_a_terminal_c_goes_on_without_and_is_never_pooled(tmp_path, capsys):
    source = tmp_path / "earlier.py"
    source.write_text(
        "from udejax.parts import *\n"
        "members = Unbounded(DiversityTournament(), keep_failed=False, low_T=True)\n"
        "algorithm = Evolution(members, SuccessHistory(6, whole_T=True))\n"
    )

    def run(algorithm, runs, out, function=4):
        size = ["--dim", 10, "--functions", function, "--max-evals", 2000, "--runs", runs]
        flags = ["--suite", "cec2022", "--algorithm", algorithm, "--out", tmp_path / out]
        assert main(["run", "--quiet", *map(str, size + flags)]) == 0
        return analysis.load(tmp_path / out)["error"].tolist()

    earlier = f"ushade-df={source}:algorithm"
    run(earlier, 1, "old")
    assert run("ushade-df", 2, "old") == run(earlier, 2, "whole")
    assert "without a terminal C" in capsys.readouterr().err
    run("ushade-df", 1, "new", function=2)
    counts = analysis.load(tmp_path / "old", tmp_path / "new").groupby("algorithm").size()
    assert counts.to_dict() == {"ushade-df": 1, "ushade-df (no terminal C)": 2}
