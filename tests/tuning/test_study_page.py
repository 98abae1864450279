import re

import numpy as np
import pytest
from helpers import python

from udejax.cli import main
from udejax.tuning.importance import importance
from udejax.tuning.study import save, study_of
from udejax.tuning.variables import read_variable


def test_importance_matches_the_known_indices_of_ishigami():
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (150, 4))
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    variables = [read_variable(name, f"{-np.pi}:{np.pi}") for name in "abcd"]
    points = [dict(zip("abcd", row, strict=True)) for row in x]
    shares = importance(variables, points, y).shares
    assert list(shares.values()) == pytest.approx([0.558, 0.442, 0.244, 0], abs=0.06)
    assert importance(variables, points[:60], np.random.default_rng(1).normal(size=60)) is None
    assert importance(variables, points[:5], y[:5]) is None


def study(folder, log, minimize=(), maximize=(), constraint=()):
    problem = study_of({"w": "0:9", "s": "<i>,$x"}, {}, minimize, maximize, [], constraint)
    content = {"problem": problem.described(), "search": {}, "command": ["<script>"]}
    save(folder, content | {"max_evals": 50})
    if log:
        (folder / "log.csv").write_text(
            "s,w,a,b,evaluation,fun,violation,error,seconds,run\n" + log
        )


def column(page, place):
    rows = re.search(r'(?s)id="best".*?<tbody>(.*?)</tbody>', page)[1].split("<tr>")[1:]
    return [re.findall(r"<td>(.*?)</td>", row)[place] for row in rows]


LOG = """<i>,1,1,1,1,0,0,,1,0
$x,2,2,5,2,0,0,,1,0
$x,3,3,4,3,0,0,,1,0
<i>,4,4,9,4,0,0,,1,0
<i>,5,,,5,nan,0,ChildProcessError: <img src=x>,1,0
<i>,6,0,9"""


def test_the_page_of_a_run_in_progress(tmp_path):
    study(tmp_path, LOG, maximize=["b"], constraint=["a<=3"])
    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert column(page, 0) == ["5", "4", "1"]
    assert "5 of 50 evaluations" in page and "Infeasible: 1" in page
    assert "&lt;img src=x&gt;" in page and not re.search("<i>|<script|<img src", page)


@pytest.mark.long
def test_the_front_is_reported_without_jax(tmp_path):
    study(tmp_path, LOG, minimize=["a"], maximize=["b"])
    code = "import sys, udejax.cli as c; print(c.main(sys.argv[1:]), 'jax' in sys.modules)"
    assert python("-c", code, "report", tmp_path).endswith("0 False\n")
    assert column((tmp_path / "report.html").read_text(), 0) == ["1", "2", "4"]


def test_a_study_with_no_evaluation_and_one_of_a_later_release(tmp_path, capsys):
    study(tmp_path, "", minimize=["a"])
    assert main(["report", str(tmp_path), "--out", str(tmp_path / "page")]) == 0
    assert "No evaluation has given a value" in (tmp_path / "page/report.html").read_text()
    save(tmp_path, {"version": 3})
    assert main(["report", str(tmp_path)]) == 2
    assert "upgrade udejax" in capsys.readouterr().err
