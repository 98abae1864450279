"""Checkpoints of versions 3 and 4, and a study of version 1, as their release wrote them."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, python
from stored_calls import CALLS, SQUARE

import udejax

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture
def values(tmp_path):
    """Those that each call returned when it wrote its file."""
    shutil.unpack_archive(DATA / "stored-v3-v4.zip", tmp_path)
    return json.loads((tmp_path / "values.json").read_text())


@pytest.mark.parametrize("call", CALLS)
def test_a_checkpoint_opens_whole_and_goes_on(call, values, tmp_path):
    path, stored = tmp_path / f"{call.__name__}.npz", values[call.__name__]
    first = call(max_evals=150, checkpoint=path)
    found = first.fun["near"] if isinstance(first.fun, dict) else first.fun
    np.testing.assert_allclose(np.ravel(found), stored, rtol=1e-6)
    # A fit holds some evaluations back for its errors, and may not need them all.
    assert 375 < call(max_evals=400, checkpoint=path).nfev == call(max_evals=1, resume=path).nfev


def test_an_optimizer_with_goals_opens_with_its_journal(values, tmp_path):
    with udejax.Optimizer(SQUARE, goals=["near", "far"], checkpoint=tmp_path / "told.npz") as told:
        assert (told.result.nfev, told.result.fun["near"].tolist()) == (20, values["told"])


def test_a_study_goes_on(values, tmp_path):
    before = pd.read_csv(log := tmp_path / "study/log.csv")
    words = "tune --quiet --var w=0:5 --minimize cost --max-evals 9 --out study -- sh sim.sh {w}"
    python("-m", "udejax", *words.split(), cwd=tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(log)[:6], before)
    assert len(pd.read_csv(log)) == 9
