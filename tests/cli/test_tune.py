import csv
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import python

from udejax.cli import main
from udejax.cli.parser import parser
from udejax.cli.tune_options import options_of

ROOT = Path(__file__).parents[2]
CHEAP = "--algorithm de --quiet --var w=0:5 --var s=a,b"
COST = """awk -v w=$1 -v s=$2 'BEGIN { printf "%.17g\\n", (w - 2)^2 + (s == "a") }'"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulator(body=COST):
    """It notes each call in a file of the test's."""
    Path("sim").write_text(f'#!/bin/sh\nCALLS={Path.cwd()}/calls\necho "$@" >> $CALLS\n{body}\n')
    Path("sim").chmod(0o755)


def words(flags, command="./sim {w} {s}"):
    return ["tune", *shlex.split(flags), "--", *shlex.split(command)]


def tune(*arguments):
    return main(words(*arguments))


def calls():
    return Path("calls").read_text().splitlines() if Path("calls").exists() else []


def log(folder="study"):
    with open(f"{folder}/log.csv", newline="") as file:
        return list(csv.DictReader(file))


def pasted(capsys):
    line = capsys.readouterr().out.splitlines()[-1]
    return subprocess.run(line, shell=True, capture_output=True, text=True, check=True).stdout


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize(
    ("flags", "command", "cause"),
    [
        ("", "echo", "Name a variable"),
        ("--var w=0:5", "", "after --"),
        ("--var w", "echo {w}", "needs a name"),
        ("--var w=0-5", "echo {w}", "none of the forms"),
        ("--var w=0,5:1,5", "echo {w}", "none of the forms"),
        ("--var w=5:0", "echo {w}", "lower bound first"),
        ("--var w=log:0:1", "echo {w}", "above 0"),
        ("--var w=int:0:1.5", "echo {w}", "whole numbers"),
        ("--var w=a,a", "echo {w}", "distinct"),
        ("--var w=0:1 --var w=0:2", "echo {w}", "twice"),
        ("--var run=0:1", "echo {run}", "own column"),
        ("--var w=0:5", "echo {W}", "{w} is in neither"),
        ("--var w=0:5", "echo {w:3d}", "format"),
        ("--var w=0:5", "./absent {w}", "no program ./absent"),
        ("--var w=0:5", "sim {w}", "write ./sim"),
        ("--var w=0:5", "./in.tpl {w}", "not executable"),
        ("--var w=0:5 --template in.tpl", "cat in.tpl", "name in instead"),
        ("--var w=0:5 --template in.tpl=../in", "cat", "inside the evaluation's"),
        ("--var w=0:5 --output /x", "echo {w}", "inside the evaluation's"),
        ("--var w=0:5 --constraint m<5", "echo {w}", "not like"),
        ("--var w=0:5 --read a=regex:(", "echo {w}", "pattern of a"),
        ("--var w=0:5 --read a=line --read b=line", "echo {w}", "Say which"),
        ("--var w=0:5 --minimize a --maximize a", "echo {w}", "twice"),
        ("--var w=0:5 --minimize w", "echo {w}", "A variable and a goal share the name w"),
        ("--var w=0:5 --constraint w<=1", "echo {w}", "program's values share the name w"),
        ("--var w=0:5 --start w=6", "echo {w}", "outside"),
        ("--var w=0:5 --max-evals 0", "echo {w}", "above 0"),
        ("--var w=0:5 --from absent.csv", "echo {w}", "absent.csv"),
    ],
)
def test_bad_flags_are_refused_before_anything_runs(capsys, flags, command, cause):
    simulator()
    Path("in.tpl").write_text("{w}")
    assert tune(flags, command) == 2
    assert cause in capsys.readouterr().err
    assert not Path("study").exists()


def test_a_file_holds_what_the_flags_do():
    def options(text):
        flags = vars(parser().parse_args(["tune", *shlex.split(text)]))
        return options_of(flags.pop("config"), [flags.pop("command")] * ("=" in text), flags)

    Path("a.toml").write_text(
        'command = "tune"\nmax-evals = 1e2\nmaximize = true\nconstraint = ["m<=1"]\nnoisy = true\n'
        'timeout = 5\nvar = {w = "0:5"}\n[read]\nm = "json:a.b"\n[start]\nw = 1.5'
    )
    flags = "--var w=0:5 --max-evals 100 --maximize --constraint m<=1 --noisy --timeout 5"
    assert options("a.toml") == options(f"{flags} --read m=json:a.b --start w=1.5")
    both = options("a.toml --var v=0:1 --minimize x --max-evals 7")
    assert (list(both.var), both.maximize, both.max_evals) == (["w", "v"], [], 7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("budget = 3", "unknown key"),
        ("max_evals = 1.5", "whole number"),
        ("noisy = 'no'", "true or false"),
        ("[var]\nw = [0, 5]", '"0:5" for a range'),
        ("[var]\nw = '0:5'\nworkers = 2", "move it above"),
        ("var = ", "a.toml"),
    ],
)
def test_bad_files(capsys, text, cause):
    Path("a.toml").write_text(text)
    assert main(["tune", "a.toml"]) == 2
    assert cause in capsys.readouterr().err


def test_help_needs_no_jax():
    code = "import sys, udejax.cli.tune, udejax.cli.parser as p; p.parser().format_help()"
    assert python("-c", code + "; print({'jax', 'pandas'} & {*sys.modules})") == "set()\n"


def test_the_core_install_is_enough():
    code = (
        "import sys; sys.modules |= dict.fromkeys(sys.argv.pop(1).split()); import udejax.__main__"
    )
    absent, flags = "pandas pyarrow matplotlib jinja2 distributed", f"{CHEAP} --max-evals 2"
    python("-c", code, absent, *words(flags, "sh -c 'echo {w}' {s}"))
    assert len(log()) == 2


@pytest.mark.long
def test_a_program_that_cannot_start(capsys):
    Path("sim").write_bytes(b"#!/bin/sh\r\necho 1\r\n")
    Path("sim").chmod(0o755)
    assert tune(CHEAP) == 2
    assert "line ends" in capsys.readouterr().err


def test_a_study_goes_on_and_seeds_another(capsys):
    simulator(f"case $1 in 4.*) echo 7; exit 3;; esac\n{COST}")
    assert tune(f"{CHEAP} --maximize gain --max-evals 8 --retries 1") == 0
    assert tune(f"{CHEAP} --maximize gain --max-evals 16 --retries 1") == 0
    rows = log()
    valued, failed = ([row for row in rows if bool(row["error"]) == f] for f in (False, True))
    assert len(rows) == 16 and failed and len(calls()) == 16 + len(failed)
    assert all(row["w"].startswith("4.") for row in failed)
    for row in valued:
        assert float(row["gain"]) == pytest.approx((float(row["w"]) - 2) ** 2 + (row["s"] == "a"))
    best = max(valued, key=lambda row: float(row["gain"]))
    kept = {int(each.name) for each in Path("study/evaluations").iterdir()}
    assert kept >= {int(row["evaluation"]) for row in [best, *failed]}
    assert len(kept) == 1 + 2 * len(failed)
    assert float(pasted(capsys)) == float(best["gain"])

    Path("calls").unlink()
    assert tune(f"{CHEAP} --maximize gain --max-evals 2 --from study --out next") == 0
    assert len(calls()) == 2
    assert [row["gain"] for row in log("next")[:16]] == [row["gain"] for row in rows]

    assert tune(f"{CHEAP} --minimize gain") == 2
    assert "another study: gain was maximized, and is now minimized" in capsys.readouterr().err
    simulator()
    assert tune(f"{CHEAP} --maximize gain --max-evals 17") == 2
    assert "sim has changed" in capsys.readouterr().err
    assert log() == rows
    assert tune(f"{CHEAP} --maximize gain --max-evals 17 --accept-changes") == 0
    assert log()[:-1] == rows


def test_a_row_with_some_values_is_told_how_to_be_run(capsys):
    Path("m.csv").write_text("w,cost,mass\n1,2,")
    assert tune("--var w=0:5 --minimize cost --constraint mass<=1 --from m.csv", "echo {w}") == 2
    assert "empty all the row's values (cost, mass)" in capsys.readouterr().err


@pytest.mark.long
def test_notes_give_a_failures_cause_and_a_variables_own_name(capsys):
    simulator("[ $(wc -l < $CALLS) -lt 3 ] && exit 3\necho $1")
    assert tune("--quiet --var w=0:5 --max-evals 12", "./sim {w}") == 0
    out, err = capsys.readouterr()
    assert "the program failed (exit status 3). The search goes on." in err
    assert "On a bound: w." in out


@pytest.mark.long
def test_a_reader_that_leaves_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "udejax", *words(f"{CHEAP} --max-evals 2")]
    simulator()
    with open(writer, "wb") as pipe:
        ended = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, text=True)
    assert (ended.returncode, ended.stderr, len(log())) == (141, "", 2)


@pytest.mark.long
def test_a_program_that_never_works_is_an_error_until_it_is_mended(capsys):
    simulator("echo hello")
    assert tune(CHEAP) == 2
    assert "hello" in capsys.readouterr().err and len(calls()) == 1
    simulator("echo no licence >&2; exit 1")
    Path("m.csv").write_text("w,s,value\n1,a,2")
    assert tune(f"{CHEAP} --max-evals 3 --from m.csv") == 2
    assert "no licence" in capsys.readouterr().err
    simulator()
    assert tune(f"{CHEAP} --max-evals 3") == 0
    assert [row["error"] for row in log()] == [""] * 3


@pytest.mark.long
def test_templates_timeouts_and_constraints(capsys):
    Path("in.tpl").write_text("{w} {s}")
    simulator('read w s < in; case $w in 4.*) sleep 60;; esac; echo "a = $w, m = $w"')
    flags = f"{CHEAP} --template in.tpl --maximize a --max-evals 12 --timeout 0.5 --workers 2"
    assert tune(f"{flags} --constraint m<=3", "./sim") == 0
    best = max(float(row["w"]) for row in log() if float(row["w"]) <= 3)
    assert pasted(capsys) == f"a = {best}, m = {best}\n"
    slow = [row for row in log() if row["w"].startswith("4.")]
    assert slow and all("Timed out" in row["error"] for row in slow)
    for row in slow:
        assert (
            Path(f"study/evaluations/{row['evaluation']:0>5}/in").read_text().startswith(row["w"])
        )
    assert tune(f"{flags} --constraint m<=-1 --out none", "./sim") == 1
    assert "None was found that meets m <= -1" in capsys.readouterr().out


@pytest.mark.long
def test_a_kill_loses_nothing_of_a_slightly_noisy_program():
    hold = "echo >> $CALLS.held; while [ -e $CALLS.hold ]; do sleep 0.02; done"
    simulator(f"if [ $(wc -l < $CALLS) -ge 6 ]; then {hold}; fi; echo 1.$$")
    Path("calls.held").touch()
    Path("calls.hold").touch()
    flags = f"{CHEAP} --max-evals 12 --workers 2"
    run = subprocess.Popen([sys.executable, "-m", "udejax", *words(flags)])
    try:
        until(lambda: Path("calls.held").read_text() == "\n\n")  # Both workers wait.
        assert tune(flags) == 2  # The folder is in use.
        # These two evaluations finish, but the search never hears of them.
        run.send_signal(signal.SIGSTOP)
        Path("calls.hold").unlink()
        records = Path("study/records.jsonl")
        until(lambda: records.read_text().count('"values": {') == len(calls()))
        children = psutil.Process(run.pid).children(recursive=True)
    finally:
        run.kill()
        run.wait()
    assert len(log()) < len(calls())
    until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
    assert tune(flags) == 0
    assert sorted(f"{row['w']} {row['s']}" for row in log()) == sorted(calls())
    assert len(set(calls())) == len(calls()) == 12


@pytest.mark.long
def test_ctrl_c_shows_the_best_so_far(capsys, ctrl_c):
    simulator(f"[ $(wc -l < $CALLS) = 4 ] && kill -INT {os.getpid()}\n{COST}")
    assert tune(CHEAP) == 130
    assert float(pasted(capsys)) == min(float(row["value"]) for row in log())


@pytest.mark.long
def test_a_fit_agrees_with_polyfit_and_seeds_another(capsys):
    t, y = np.arange(5), [1.1, 2.9, 5.2, 6.8, 9.1]
    rows = "; ".join(f'printf "%.17g\\n", a * {a} + b - {b}' for a, b in zip(t, y, strict=True))
    simulator(f"awk -v a=$1 -v b=$2 'BEGIN {{ {rows} }}'")
    flags = "--var a=0:5 --var b=-3:3 --residuals --max-evals 40"
    assert tune(flags, "./sim {a} {b}") == 0
    found = np.array(re.findall(r"[ab] = (\S+) \+- (\S+)", capsys.readouterr().out), float)
    line, covariance = np.polyfit(t, y, 1, cov=True)
    assert found[:, 0] == pytest.approx(line, rel=1e-5)
    assert found[:, 1] == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.05)
    before = set(calls())
    Path("calls").unlink()
    assert tune(f"{flags} --from study --out next", "./sim {a} {b}") == 0
    assert before.isdisjoint(calls())
    assert main(["report", "next"]) == 0


@pytest.mark.long
def test_two_goals_give_a_front(capsys):
    simulator("""awk -v w=$1 'BEGIN { printf "a=%.17g b=%.17g", (w - 1)^2, -(w - 3)^2 }'""")
    assert tune("--var w=0:5 --minimize a --maximize b --max-evals 40", "./sim {w}") == 0
    out = capsys.readouterr().out
    pairs = {row["evaluation"]: (float(row["a"]), -float(row["b"])) for row in log()}
    front = {
        int(number)
        for number, p in pairs.items()
        if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in pairs.values())
    }
    assert {int(each.name) for each in Path("study/evaluations").iterdir()} == front
    shown = [float(w) for w in re.findall(r"(?m)^\./sim (\S+)$", out)]
    assert len(shown) > 2 and all(0.8 < w < 3.2 for w in shown)
    assert main(["report", "study"]) == 0


@pytest.mark.long
def test_noise_gives_a_mean(capsys):
    script = "import random, sys; print(5 - (float(sys.argv[1]) - 2) ** 2 + random.gauss(0, 0.1))"
    command = shlex.join([sys.executable, "-S", "-c", script, "{w}"])
    assert tune("--var w=0:5 --noisy --maximize --max-evals 150", command) == 0
    mean, error, w = re.search(r"= (\S+) \+- (\S+)\n +w = (\S+)", capsys.readouterr().out).groups()
    assert float(mean) == pytest.approx(5 - (float(w) - 2) ** 2, abs=0.4) and float(error) > 0
    assert all(float(row["value"]) == -float(row["fun"]) for row in log())


@pytest.mark.long
def test_dask():
    from distributed import LocalCluster

    simulator()
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        assert tune(f"{CHEAP} --max-evals 6 --scheduler {cluster.scheduler_address}") == 0
    assert sorted(f"{row['w']} {row['s']}" for row in log()) == sorted(calls())
    assert len(calls()) == 6


@pytest.mark.long
def test_the_guide_runs_from_top_to_bottom():
    page = (ROOT / "docs/programs.md").read_text()
    start = f'udejax() {{ {shlex.quote(sys.executable)} -m udejax "$@"; }}\n'
    script = start + "".join(re.findall(r"(?s)```sh\n(.*?)```", page))
    done = subprocess.run([shutil.which("sh"), "-ec", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(log()) == 30 and min(float(row["value"]) for row in log()) < 0.01
    feasible = [float(row["strength"]) for row in log("beam") if float(row["mass"]) <= 4]
    assert max(feasible) == pytest.approx(6, abs=0.2)
    assert len(log("seeded")) == 12 and Path("study/report.html").exists()
