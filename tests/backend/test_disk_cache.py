"""Programs kept on disk: a second process compiles nothing, and nothing wrong is ever served."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import udejax.parts
from udejax.backend import compiling, devices, disk_cache
from udejax.backend.packing import packed

PLACE = devices.default()
SCRIPT = """
import sys, jax, jax.numpy as jnp, numpy as np, udejax
from udejax.backend import compiling
events, settings = [], dict(jax.config.values)
compile_one = compiling._compile
compiling._compile = lambda *args: events.append(1) or compile_one(*args)
y = np.full(3, float(sys.argv[1]))
for f in (lambda x: np.sum((x - y) ** 2)), (lambda x: jnp.sum((x - y) ** 2)):
    found = udejax.minimize(f, [(-1, 2 * y[0])] * 3, algorithm="cmaes")
    assert abs(found.x - y).max() < 1e-3
assert jax.config.values == settings
print(len(events))
"""


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("UDEJAX_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def test_a_second_process_compiles_nothing_for_other_bounds_and_data(place):
    assert int(python("-c", SCRIPT, 1)) > 0
    assert int(python("-c", SCRIPT, 3)) == 0


def answer(function):
    return np.asarray(compiling.Compiled(function)(PLACE, np.ones(3, np.float32))).tolist()


def test_programs_that_differ_deep_in_a_constant_stay_apart(place):
    for last in (1, 2):
        table = np.append(np.arange(5000), last).astype(np.float32)
        assert (
            answer(lambda x, table=table: jnp.asarray(table)[(5000 * x).astype(int)]) == [last] * 3
        )
    assert len(list(place.iterdir())) == 2


@pytest.mark.parametrize("damage", [lambda b: b[:99], lambda b: b[:-1] + bytes([b[-1] ^ 1]), bytes])
def test_a_damaged_or_misplaced_file_costs_a_compile(place, damage):
    functions = (lambda x: 2 * x), (lambda x: 3 * x)
    expected = [answer(function) for function in functions]
    first, second = place.iterdir()
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(damage(contents[0]))
    first.write_bytes(damage(contents[1]))
    assert [answer(function) for function in functions] == expected == [[2] * 3, [3] * 3]


def test_a_folder_that_cannot_be_made_or_that_others_can_write_is_not_used(place):
    place.write_text("a file")
    assert answer(lambda x: 2 * x) == [2] * 3
    place.unlink()
    disk_cache.keep("key", 1)
    assert disk_cache.fetch("key") == 1
    place.chmod(0o777)
    assert disk_cache.fetch("key") is None


def test_another_version_or_processor_has_other_keys(monkeypatch):
    key = disk_cache.key_of(PLACE, "program")
    monkeypatch.setattr(disk_cache, "_installation", lambda: "another")
    assert disk_cache.key_of(PLACE, "program") != key


def test_another_number_of_cores_has_other_keys(monkeypatch):
    key = disk_cache.key_of(PLACE, "program")
    monkeypatch.setattr(disk_cache.machine, "allowed_cores", lambda: 977)
    assert disk_cache.key_of(PLACE, "program") != key


def test_the_least_recently_used_go_first(place, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 50_000)
    for number in range(9):
        disk_cache.keep(str(number), os.urandom(10_000))
        os.utime(place / f"{number}.program", (number, number))
        assert disk_cache.fetch("0")
    assert sorted(path.stem for path in place.iterdir()) == ["0", "6", "7", "8"]


def test_only_our_own_code_is_known_without_tracing():
    def described(algorithm):
        return disk_cache.description(jax.tree.structure(algorithm))

    ours = [udejax.ushade(), udejax.ushade(gensize=50), udejax.de(), udejax.de(mutation="rand/1")]
    assert len({None, *map(described, ours)}) == 5
    assert described(udejax.parts.Evolution(None, None, crossover=answer)) is None


@given(
    st.lists(
        arrays.arrays(st.sampled_from("?BHiIqfd"), arrays.array_shapes(min_dims=0)), max_size=6
    )
)
def test_packing_keeps_every_bit(leaves):
    for before, after in zip(leaves, packed(leaves, np).opened(), strict=True):
        assert (after.dtype, after.shape) == (before.dtype, before.shape)
        assert after.tobytes() == before.tobytes()
