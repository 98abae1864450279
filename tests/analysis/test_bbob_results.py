"""BBOB from the sweep to COCO's own tools, and from their loggers to the report."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, Spy

import udejax
from udejax import analysis
from udejax.cli import main

TARGETS = 10 ** np.linspace(2, -8, 51)


def first_hits(errors):
    return [next((i + 1 for i, e in enumerate(errors) if e <= t), np.inf) for t in TARGETS]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    out = tmp_path_factory.mktemp("bbob")
    flags = ["--suite", "bbob", "--dim", "2", "--functions", "1,15", "--runs", "3", "--quiet"]
    assert main(["run", *flags, "--algorithm", "de", "--max-evals", "4000", "--out", str(out)]) == 0
    return out


def test_a_run_is_an_instance_and_its_hits_are_exact(swept):
    runs = analysis.load(swept).query("function == 15")
    assert runs["instance"].tolist() == [1, 2, 3]
    problem = udejax.problems.bbob(15, 2, instance=3)
    spy = Spy(problem)
    udejax.minimize(spy, problem.bounds, algorithm="de", max_evals=4000, runs=3, jit=False)
    # The host takes the runs in turn, a batch of 100 at a time.
    errors = np.reshape(spy.values, (40, 3, 100))[:, 2].ravel() - problem.optimum
    assert runs["target_evaluations"].iloc[2].tolist() == first_hits(errors)


def test_cocopp_reads_the_export_and_finds_our_running_times(swept, tmp_path, monkeypatch):
    assert main(["export", str(swept), "--format", "coco", "--out", str(tmp_path)]) == 0
    # cocopp looks for its online archives as it is imported.
    monkeypatch.setattr("socket.socket.connect", offline)
    monkeypatch.setattr("socket.getaddrinfo", offline)
    from cocopp import pproc

    ours = analysis.expected_running_times(analysis.load(swept))
    theirs = pproc.DataSetList(str(tmp_path / "de"))
    assert [(data.funcId, data.instancenumbers) for data in theirs] == [
        (n, [1, 2, 3]) for n in (1, 15)
    ]
    for data in theirs:
        np.testing.assert_allclose(
            data.detERT(TARGETS * (1 + 1e-12)), ours[ours["function"] == data.funcId]["ert"]
        )
    again = analysis.expected_running_times(analysis.load(tmp_path))
    pd.testing.assert_frame_equal(again, ours)


def offline(*arguments, **options):
    raise OSError("the tests stay offline")


def descent(problem, optimum, seed):
    """The errors of a small random descent."""
    rng, x, values = np.random.default_rng(seed), np.zeros(2), []
    for step in range(300):
        trial = x + 0.97**step * rng.normal(size=2)
        values.append(problem(trial))
        x = trial if values[-1] == min(values) else x
    return np.array(values) - optimum


def logged_by_coco():
    import cocoex

    observer = cocoex.Observer("bbob", "result_folder: mine algorithm_name: mine")
    for problem in cocoex.Suite("bbob", "instances:1-2", "dimensions:2 function_indices:1,15"):
        best = udejax.problems.bbob(problem.id_function, 2, problem.id_instance).optimum
        yield descent(problem.observe_with(observer), best, problem.id_instance)
        problem.free()


def logged_by_ioh():
    import ioh

    logger = ioh.logger.Analyzer(root="exdata", folder_name="mine", algorithm_name="mine")
    for function, instance in itertools.product((1, 15), (1, 2)):
        problem = ioh.get_problem(function, instance, 2)
        problem.attach_logger(logger)
        yield descent(problem, problem.optimum.y, instance)
        problem.reset()
    logger.close()


@pytest.mark.parametrize("logged", [logged_by_coco, logged_by_ioh])
def test_another_optimisers_folder_is_read_and_reported(logged, swept, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    errors = list(logged())
    runs = analysis.load("exdata", traces=True)
    assert runs["target_evaluations"].map(list).tolist() == list(map(first_hits, errors))
    np.testing.assert_allclose(runs["error"], np.min(errors, axis=1), atol=1e-8)
    shares = analysis.runtime_ecdf(runs)["mine"]
    assert shares[150] == pytest.approx(np.isfinite(list(map(first_hits, errors))).mean())
    if logged is logged_by_coco:
        assert main(["report", str(swept), "exdata/mine"]) == 0
        page = (tmp_path / "report/index.html").read_text()
        assert page.index("Verdict") < page.index("bbob-d2-ert.csv") < page.index("runtimes.pdf")
    data = next(tmp_path.rglob("*f15*.dat"))
    data.write_text(data.read_text() + "301 oops\n")
    with pytest.raises(ValueError, match=rf"{data.name}, line \d+: expected"):
        analysis.load("exdata")


def test_both_versions_of_results_open_together():
    runs = analysis.load(DATA / "results-v1", DATA / "results-v2")
    assert runs.groupby("suite")["target_evaluations"].count().to_dict() == {
        "bbob": 2,
        "cec2022": 0,
    }
