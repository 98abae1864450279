"""One evaluation, with real programs and no search."""

import json
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from udejax.tuning.goals import Goals
from udejax.tuning.inputs import Inputs
from udejax.tuning.program import Program
from udejax.tuning.records import Record, Records
from udejax.tuning.seeding import unseen
from udejax.tuning.study import study_of
from udejax.tuning.variables import filled


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (tmp_path / "home/study").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "home")


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    Path(name).chmod(0o755)


def program(*command, templates=(), copies=(), links=(), output="", keep_going=False, **roles):
    roles = {"minimize": [], "maximize": [], "residuals": [], "constraint": []} | roles
    study = study_of({"w": "0:5"}, {}, output=output, **roles)
    inputs = Inputs(list(command), templates, copies, links, [output] * bool(output))
    records = Records(Path("study").resolve())
    records.add()
    return Program(study, inputs, records, keep_going)


def test_braces():
    text = "{w} {w:6.2f} {n:03d} {x} {{w}} ${w} {w: 1} {} {print $1}"
    assert filled(text, {"w": 0.1, "n": 7}) == "0.1   0.10 007 {x} {0.1} ${w} {w: 1} {} {print $1}"


def test_a_value_is_one_argument_and_no_shell_reads_it():
    text = "a b; touch x $(touch y) '{w}' *"
    script = "import json, sys; json.dump(sys.argv[1:], open('seen', 'w')); print(1)"
    program(sys.executable, "-S", "-c", script, "{w}", "--w={w}")({"w": text})
    folder = Path("study/evaluations/00001")
    assert json.loads((folder / "seen").read_text()) == [text, f"--w={text}"]
    assert {each.name for each in folder.iterdir()} == {
        "seen",
        "command.txt",
        "stdout.txt",
        "stderr.txt",
    }


def test_relative_paths_are_found():
    write("bin/sum", '#!/bin/sh\ncat "$(dirname "$0")/own" $1 ${2#*=} $3 aux | paste -sd" "')
    for value, name in enumerate(["bin/own", "data/a", "b", "../c", "aux"]):
        write(name, f"{value}\n")
    run = program("bin/sum", "data/a", "--b=b", "../c", links=["aux"], residuals=["r"])
    assert run({"w": 1}).tolist() == [0, 1, 2, 3, 4]


def test_templates_and_outputs_are_private():
    deck = b"\xe9 {w}\r\n{other}\r\n"
    write("case/out", "666")
    write("case/mesh", "3")
    Path("case/deck").write_bytes(deck)
    run = program("cp", "case/mesh", "case/out", templates=["case/deck"], output="case/out")
    assert run({"w": 2.5}) == 3
    assert Path("study/evaluations/00001/case/deck").read_bytes() == b"\xe9 2.5\r\n{other}\r\n"
    assert (Path("case/deck").read_bytes(), Path("case/out").read_text()) == (deck, "666")
    with pytest.raises(ValueError, match="wrote no such file"):
        program("true", copies=["case"], output="case/out")({"w": 1})


@pytest.mark.parametrize("named", ["work/scratch", "work"])
def test_writing_to_a_shared_file_is_noticed(named):
    write("work/scratch", "0")
    write("run", "echo $2 >> work/scratch; echo 1")
    assert program("sh", "run", named, "{w}", copies=["work"])({"w": 1}) == 1
    assert Path("work/scratch").read_text() == "0"
    with pytest.raises(ValueError, match="scratch changed while"):
        program("sh", "run", named, "{w}")({"w": 1})


@pytest.mark.parametrize("script", ["echo 1 > data/a", "rm data/a", "touch data/b"])
def test_a_write_through_a_link_names_the_file(script):
    write("data/a", "0")
    with pytest.raises(ValueError, match=r"data/[ab] changed while"):
        program("sh", "-c", f"{script}; echo 1", links=["data"], keep_going=True)({"w": 1})


@pytest.mark.parametrize("way", ["absolute", "folder", "flag", "copy", "link"])
def test_an_edit_shows_however_the_file_is_given(way):
    write("data/a", "0")
    word = {"absolute": str(Path("data/a").resolve()), "folder": "data", "flag": "--in=data/a"}
    copies, links = (["data"] * (way == each) for each in ("copy", "link"))
    inputs = Inputs(["true", word.get(way, "")], [], copies, links, [])
    before = inputs.digests([{"w": 1}])
    assert inputs.digests([{"w": 1}]) == before
    write("data/a", "1")
    assert inputs.digests([{"w": 1}]) != before


def test_a_folder_that_takes_outputs_is_still_followed():
    write("data/input", "0")
    run = program("sh", "-c", "echo > $0/log$1; echo 1", str(Path("data").resolve()), "{w}")
    assert [run({"w": w}) for w in (1, 2, 3)] == [1, 1, 1]
    (records := Records(Path("study").resolve())).refresh()
    assert sorted(Path(each).name[:4] for each in records.outputs) == ["log1", "log2", "log3"]


@pytest.mark.parametrize(("name", "is_killed"), [("SEGV", False), ("FPE", False), ("TERM", True)])
def test_only_a_signal_from_outside_is_a_kill(name, is_killed):
    with pytest.raises(ChildProcessError):
        program("sh", "-c", f"ulimit -c 0; kill -{name} $$")({"w": 1})
    (records := Records(Path("study").resolve())).refresh()
    assert [each.is_killed for each in records.all.values()] == [is_killed]


def test_a_unit_that_changes_is_refused():
    run = program(
        "sh", "-c", "echo t = 5 $([ $0 = 1 ] && echo ms || echo s)", "{w}", minimize=["t"]
    )
    assert run({"w": 1}) == 5
    with pytest.raises(ValueError, match="in s, and earlier was in ms"):
        run({"w": 2})


def test_goals_and_constraints_as_the_front_doors_take_them():
    roles = {"minimize": ["a"], "maximize": ["b"], "constraint": ["1<=c<=5", "a>=3"]}
    goals, excess = program("echo", "a={w} b=2 c=7", **roles)({"w": 1})
    assert (goals.tolist(), excess) == ([1, -2], [-6, 2, 2])


@pytest.mark.parametrize(
    ("script", "kind", "cause"),
    [
        ("echo 1; echo root not found >&2; exit 3", ChildProcessError, "status 3: root not found"),
        ("echo 1; kill -9 $$", ChildProcessError, "Killed"),
        ("echo NaN", ChildProcessError, "value is nan"),
        ("echo -inf", ChildProcessError, "value is -inf"),
        ("echo oops; echo why >&2", ValueError, r"(?s)output: +oops.*errors: +why"),
        ("no-such-command", FileNotFoundError, "no-such-command"),
        ("cat absent.dat", FileNotFoundError, r"(?s)absent.dat.*--link"),
    ],
)
def test_failed_points_and_faults(script, kind, cause):
    with pytest.raises(kind, match=cause):
        program("sh", "-c", script)({"w": 1})
    with pytest.raises(ChildProcessError):
        program("sh", "-c", script, keep_going=True)({"w": 1})


def test_records_outlast_a_torn_line_and_hand_a_value_over_once():
    records = Records(Path("study"))
    records.add(
        Record(0, {"w": 1}, {"value": 9}),
        Record(0, {"w": 2}, {"value": 8}),
        Record(0, {"w": 3}, error="exit status 1"),
        Record(0, {"w": 4}, error="Killed", is_killed=True),
        Record(0, {"w": 5}),
    )
    with records.path.open("a") as file:
        file.write('{"number": 6, "poi')
    assert [each.number for each in unseen(records, {(2,)}, retries=0)] == [1, 3]
    assert [each.number for each in unseen(records, {(2,)}, retries=1)] == [1]
    records.offer([1], once=True)
    run = program("echo", "{w}")
    assert [run({"w": 1}), run({"w": 1})] == [9, 1]


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), max_size=12))
def test_the_leaders_are_what_nothing_dominates(pairs):
    rows = {i: {"a": a, "b": b} for i, (a, b) in enumerate(pairs)}
    leaders = Goals({"a": 1, "b": -1}, (), ()).leaders({}, rows)
    front = {p for p in pairs if not any(q != p and q[0] <= p[0] and q[1] >= p[1] for q in pairs)}
    assert sorted(pairs[i] for i in leaders) == sorted(front)
