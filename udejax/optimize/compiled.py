"""Compiling the loop with the XLA options that suit it, once for all threads."""

import threading
import time
from collections import OrderedDict
from functools import partial
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    # Lets XLA see that the store can be updated in place.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # Runs the many small kernels in a chain, not across a thread pool.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # The first pass splits short sums into several kernels; the second drops `fusion.computed`.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}
_MOST_PROGRAMS = 64


class _Program:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


_programs: OrderedDict[Any, _Program] = OrderedDict()
_programs_lock = threading.Lock()
compile_seconds = 0.0
"""Time spent tracing and compiling so far, which benchmarks report apart."""


def call(jitted: Any, device: Any, *args: Any) -> Any:
    """Run a jitted function on a device. Arguments must be concrete."""
    return executable(jitted, device, *args)(*args)


def executable(jitted: Any, device: Any, *args: Any) -> Any:
    """The program for these arguments, which may be just shapes. One may say it is `heavy`."""
    global compile_seconds
    leaves, structure = jax.tree.flatten(args)
    types = tuple(map(_type_key, leaves))
    key = jitted, device, structure, types, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    with _programs_lock:
        program = _programs.setdefault(key, _Program())
        _programs.move_to_end(key)
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    with program.lock:
        if program.executable is None:
            began = time.perf_counter()
            heavy = any(getattr(argument, "heavy", False) is True for argument in args)
            shapes = jax.tree.map(partial(_type_on, device), args)
            program.executable = _compile(jitted.lower(*shapes), device, heavy)
            compile_seconds += time.perf_counter() - began
    return program.executable


def forget() -> None:
    with _programs_lock:
        _programs.clear()


def _type_key(leaf: Any) -> Any:
    kind = getattr(leaf, "aval", leaf)  # A JAX array's own properties are slow.
    return type(leaf) if isinstance(leaf, int | float) else (kind.shape, kind.dtype)


def _type_on(device: Any, leaf: Any) -> jax.ShapeDtypeStruct:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    sharding = jax.sharding.make_single_device_sharding(device)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)


def _cpu_options(lowered: Any, heavy: bool) -> dict[str, Any]:
    options = dict(_CPU_OPTIONS)
    # jaxlib 0.10 computes arctan wrongly in 512-bit vectors.
    if "atan" in lowered.as_text():
        del options["xla_cpu_prefer_vector_width"]
    # XLA judges a kernel by the size of its operands, so it would spread every small read of the
    # store over threads, at ten times the cost. Only a heavy objective gains by threads,
    # or by the libraries that use them.
    if not heavy:
        options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
        options["xla_cpu_multi_thread_eigen"] = False
    return options


def _compile(lowered: Any, device: Any, heavy: bool) -> Any:
    options = _cpu_options(lowered, heavy) if device.platform == "cpu" else {}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            # Options come and go between XLA releases, and none is needed for a right answer.
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            del options[unknown[0]]
