"""What the cases share: their sizes, their problems, and the CPU to compare with."""

import contextlib
import importlib.util
import os
from collections.abc import Iterator
from typing import Any, TypeVar
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import udejax
from gpu.plan import SMALL
from udejax.backend import devices
from udejax.sweep.computation import Computation

_Size = TypeVar("_Size")
Figures = dict[str, Any]


def sized(full: _Size, small: _Size) -> _Size:
    return small if os.environ.get(SMALL) else full


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    with mock.patch.dict(os.environ, {devices.STAND_IN: "0"}), jax.default_device("cpu"):
        assert not devices.default().is_wide
        yield


def require(holds: Any, fault: str) -> None:
    if not np.all(holds):
        raise AssertionError(fault)


def require_cec_data() -> None:
    if not (os.environ.get("UDEJAX_CEC_DATA") or importlib.util.find_spec("minionpy")):
        raise ModuleNotFoundError(name="minionpy")


def relative_gap(values: Any, expected: Any) -> float:
    """The largest. NaN counts as infinite."""
    gaps = np.abs(np.asarray(values, float) - expected) / np.maximum(np.abs(expected), 1)
    return float(np.nan_to_num(gaps, nan=np.inf).max())


def algorithm_called(name: str) -> Any:
    return udejax.auto(model=False) if name == "auto(model=False)" else name


def plain_valley(x: Any) -> Any:
    """Tilted, so that methods which learn a covariance need theirs. Its least value is 0, at 1."""
    return ((x[1:] - 0.9 * x[:-1] - 0.1) ** 2).sum() + 0.1 * (x[0] - 1) ** 2


def valley(x: Any) -> jax.Array:
    return plain_valley(jnp.asarray(x))


def all_of(study: Any, place: devices.Place) -> tuple[Any, int]:
    """The driver that makes all the runs of a sweep at once, and their number."""
    every = list(range(len(study.subjects))), list(range(study.runs))
    driver, lanes = Computation(study).several(*every, place)
    return driver, len(lanes)
