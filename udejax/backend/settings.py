"""JAX's settings belong to a thread; these carry them to our threads and processes."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

_Value = TypeVar("_Value")
Settings = dict[str, Any]

_CARRIED = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "legacy_prng_key",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
    "disable_jit",
    "log_compiles",
)
"""Each is a context manager in `jax`, and is read as `jax.config.jax_<name>`."""


def current_settings() -> Settings:
    """The settings of this thread, whether from `jax.config` or from a `with` block."""
    return {name: getattr(jax.config, f"jax_{name}") for name in _CARRIED}


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if getattr(jax.config, f"jax_{name}") != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


def with_these_settings(function: Callable[..., _Value]) -> Callable[..., _Value]:
    """`function`, to be called on another thread under the settings of this one."""
    settings = current_settings()

    def call(*args: Any) -> _Value:
        with applied(settings):
            return function(*args)

    return call


def own_settings() -> contextlib.AbstractContextManager[None]:
    """Our own code broadcasts, promotes and multiplies in full, whatever the user has set."""
    promotion = {"numpy_rank_promotion": "allow", "numpy_dtype_promotion": "standard"}
    return applied(promotion | {"default_matmul_precision": "highest"})


def exact_products() -> contextlib.AbstractContextManager[None]:
    """For the user's function, unless they have chosen a precision.

    On a GPU `A @ x` is exact for one point, but for a batch it is by default rounded to TF32.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return applied({"default_matmul_precision": chosen or "highest"})


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


def precision(dtype: np.dtype) -> Any:
    """A context in which JAX computes in `dtype`."""
    return jax.enable_x64(bool(dtype == np.float64))
