import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, python, rastrigin, sphere
from hypothesis import given
from hypothesis import strategies as st

import udejax
from udejax import CheckpointError, minimize

DATA = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run.ckpt"
    minimize(Spy(), BOX, algorithm="de", max_evals=250, seed=4, jit=False, checkpoint=path)
    return path


def test_a_new_process_goes_on_as_if_never_stopped(tmp_path):
    path = tmp_path / "deep" / "run.npz"
    program = (
        "import udejax, helpers as h; udejax.minimize(h.rastrigin, h.BOX, "
        f"max_evals=1234, runs=2, seed=7, checkpoint={str(path)!r})"
    )
    python("-c", program, cwd=Path(__file__).parent)
    expected = minimize(rastrigin, BOX, max_evals=4000, runs=2, seed=7)
    assert_same_result(minimize(rastrigin, BOX, max_evals=4000, resume=path), expected)
    assert_same_result(
        minimize(rastrigin, BOX, max_evals=4000, runs=2, seed=7, checkpoint=path), expected
    )
    with pytest.raises(CheckpointError, match="another objective"):
        minimize(sphere, BOX, checkpoint=path)
    assert [p.name for p in path.parent.iterdir()] == ["run.npz"]
    with np.load(path, allow_pickle=False) as arrays:
        assert arrays["run1.nfev"] == 4000


def test_an_exception_reaches_the_caller_and_the_checkpoint_is_whole(tmp_path):
    def failing(x):
        if len(spy.values) == 499:
            raise ZeroDivisionError("the 500th call")
        return np.sum((x - 1.0) ** 2)

    spy, rest, options = (
        Spy(failing),
        Spy(),
        {"max_evals": 900, "jit": False, "x0": np.zeros((300, 3))},
    )
    with pytest.raises(ZeroDivisionError, match="500th"):
        minimize(spy, BOX, checkpoint=tmp_path / "c", **options)
    finished = minimize(rest, BOX, checkpoint=tmp_path / "c", max_evals=900, jit=False)
    assert_same_result(finished, minimize(Spy(), BOX, **options))
    assert len(rest.values) == 900 - 499


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bounds": BOX[:2]}, "dimension was 3, now 2"),
        ({"bounds": [(-5, 5), (-5, 6), (-5, 5)]}, r"bounds of x\[1\]"),
        ({"algorithm": udejax.de(F=0.7)}, r"F was 0\.5, now 0\.7"),
        ({"algorithm": "ushade"}, "Bounded"),
        ({"seed": 0}, "seed"),
        ({"runs": 2}, "runs"),
        ({"integrality": [0, 1, 0]}, "integer"),
        ({"constraints": lambda x: x[0]}, "constrained"),
        ({"fun": sphere, "jit": True}, "precision"),
    ],
)
def test_a_mismatch_is_refused_by_cause_and_the_file_is_kept(saved, change, cause):
    before = saved.read_bytes()
    with pytest.raises(CheckpointError, match=cause):
        minimize(**{"fun": Spy(), "bounds": BOX, "jit": False, "checkpoint": saved} | change)
    assert saved.read_bytes() == before


@given(place=st.floats(0, 0.999), cut=st.booleans())
def test_damage_anywhere_is_refused_or_harmless(saved, place, cut):
    content, path = bytearray(saved.read_bytes()), saved.with_name("damaged")
    index = int(place * len(content))
    content[index] ^= 0xFF
    path.write_bytes(content[:index] if cut else content)
    before = path.read_bytes()
    try:
        result = minimize(Spy(), BOX, max_evals=400, jit=False, checkpoint=path)
    except CheckpointError as error:
        assert "damaged" in str(error)
        assert path.read_bytes() == before
    else:
        assert_same_result(result, minimize(Spy(), BOX, max_evals=400, jit=False, resume=saved))


def test_a_later_version_is_refused(tmp_path):
    np.savez(tmp_path / "c.npz", header=json.dumps({"format": "udejax-checkpoint", "version": 2}))
    with pytest.raises(CheckpointError, match=r"version 2.*upgrade"):
        minimize(sphere, BOX, resume=tmp_path / "c.npz")


def test_a_failed_write_leaves_the_last_checkpoint(saved, tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = Path(shutil.copy(saved, tmp_path))
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        minimize(Spy(), BOX, jit=False, checkpoint=path)
    assert path.read_bytes() == saved.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["de", "lshade", "ushade", "ushade-t", "ushade-plus"])
def test_version_1_files_still_open(name):
    """These were saved after 250 evaluations, and must never be made again."""
    spy = Spy()
    result = minimize(spy, BOX, max_evals=250, jit=False, resume=DATA / f"checkpoint-v1-{name}.npz")
    assert (result.nfev, spy.values) == (250, [])
    assert result.fun == spy(result.x)
    assert np.isfinite(result.history.F[-1])
