import json
import shutil
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, DATA, Spy, assert_same_result, on_host, python, rastrigin, sphere
from hypothesis import given
from hypothesis import strategies as st

import udejax
from udejax import CheckpointError, minimize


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
    python("-c", program, cwd=DATA.parent)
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
    assert len(rest.values) == 900 - 499 + 3, "three points check that the function is the same"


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
    np.savez(tmp_path / "c.npz", header=json.dumps({"format": "udejax-checkpoint", "version": 6}))
    with pytest.raises(CheckpointError, match=r"version 6.*upgrade"):
        minimize(sphere, BOX, resume=tmp_path / "c.npz")


def test_a_failed_write_leaves_the_last_checkpoint(saved, tmp_path, monkeypatch):
    def full_disk(file, array, **options):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = Path(shutil.copy(saved, tmp_path))
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        minimize(Spy(), BOX, jit=False, checkpoint=path)
    assert path.read_bytes() == saved.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


# The version 1 files must never be made again. The values are those that their release goes on to.
@pytest.mark.filterwarnings("ignore:lshade keeps")
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("de", 0.028868515946108286),
        ("lshade", 1.5707745761896954e-13),
        ("ushade", 0.005950717390252665),
        ("ushade-t", 0.03483301627948991),
        ("ushade-plus", 0.0013159589174943204),
    ],
)
def test_version_1_files_go_on_as_they_would_have(name, value, tmp_path, recwarn, optimised):
    path = shutil.copy(DATA / f"checkpoint-v1-{name}.npz", tmp_path)
    with pytest.raises(CheckpointError, match="another objective"):
        on_host(Spy(lambda x: np.sum((x - 1.001) ** 2)), resume=path)
    for budget in (500, 900):
        recwarn.clear()
        warnings.simplefilter("always")
        result = on_host(Spy(), max_evals=budget, algorithm=name, checkpoint=path)
        said = any("real-valued T" in str(warning.message) for warning in recwarn)
        assert said == (name in ("ushade", "ushade-t"))
    assert result.fun == pytest.approx(value, rel=1e-6)
    assert np.isfinite(result.history.F[-1])


def test_a_version_1_file_from_a_later_epoch_goes_on():
    options = {"constraints": lambda x: 0.5 - x[0], "max_evals": 9600}
    result = minimize(rastrigin, BOX, resume=DATA / "checkpoint-v1-later-epoch.npz", **options)
    assert result.nit.tolist() == [297, 297]
    np.testing.assert_allclose(result.fun, 0.9949579238891602, rtol=1e-5)
    assert [int(run.search.epoch.number) for run in result.state.blocks] == [2, 2]


def test_a_plain_function_that_version_1_compiled_goes_on_in_float32():
    path = DATA / "checkpoint-v1-plain-float32.npz"
    result = minimize(lambda x: np.sum((x - 1.0) ** 2), BOX, max_evals=4000, resume=path)
    assert (result.x.dtype, result.fun < 1e-4) == (np.float32, True)


def test_a_version_2_file_goes_on(optimised):
    options = {"constraints": lambda x: 0.5 - x[0], "max_evals": 900}
    result = on_host(Spy(), resume=DATA / "checkpoint-v2-ushade-plus.npz", **options)
    np.testing.assert_allclose(result.x, on_host(Spy(), **options).x, rtol=1e-6)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def copied(name, folder):
    for path in DATA.glob(f"{name}*"):
        shutil.copy(path, folder)
    return folder / name


def test_a_killed_version_2_run_goes_on_with_its_journal_and_log(tmp_path):
    path, log = copied("checkpoint-v2-killed.npz", tmp_path), copied("log-v1.csv", tmp_path)
    spy, before = Spy(rosenbrock), log.read_text()
    assert minimize(spy, BOX, max_evals=137, resume=path).fun == 0.0008602787466377854
    result = minimize(spy, BOX, max_evals=200, checkpoint=path, log=log)
    assert (result.nfev, len(spy.values)) == (200, 3 + 3 + 63)
    assert log.read_text().startswith(before) and len(log.read_text().splitlines()) == 201


def test_an_asynchronous_version_2_run_goes_on_with_its_parquet_log(tmp_path):
    path = copied("checkpoint-v2-asynchronous.npz", tmp_path)
    log, spy = copied("log-v1.parquet", tmp_path), Spy(rosenbrock)
    stored = minimize(rosenbrock, BOX, max_evals=1, resume=path)
    assert (stored.nfev, stored.fun) == (150, 70.56334620198677)
    assert minimize(spy, BOX, max_evals=300, checkpoint=path, log=log).nfev == 300
    table = pd.read_parquet(log)
    assert (len(table), table["fun"].nunique(), len(spy.values)) == (300, 300, 153)


def test_version_2_runs_of_auto_and_under_noise_go_on():
    options = {"constraints": lambda x: 1 - x[0], "resume": DATA / "checkpoint-v2-auto.npz"}
    result = minimize(lambda x: jnp.sum(x**2), BOX, max_evals=100, **options)
    assert (result.njev, result.fun) == (100, pytest.approx(1, abs=1e-5))
    options = {"noisy": True, "resume": DATA / "checkpoint-v2-noisy.npz"}
    stored = minimize(Spy(), BOX, max_evals=450, **options)
    assert (stored.fun, stored.stderr) == (-0.5064668466421631, 0.7414884730210944)
    assert minimize(Spy(), BOX, max_evals=900, **options).stderr < 1
