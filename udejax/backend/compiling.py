"""Compiling the loop with the XLA options that suit it, once for all threads."""

import contextlib
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax

from udejax.backend import control, disk_cache, machine
from udejax.backend.barriers import traced_wide
from udejax.backend.devices import RUNS, Place
from udejax.backend.programs import constants, digest_of
from udejax.backend.settings import current_settings, own_settings

_CPU_OPTIONS: dict[str, Any] = {
    # Lets XLA see that the store can be updated in place.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # Runs the many small kernels in a chain, not across a thread pool.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # The first pass splits short sums into several kernels; the second drops `barriers.computed`.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}
GPU_OPTIONS: dict[str, Any] = {}
"""An option belongs here only once it has run on a GPU. scripts/gpu_check.py times candidates."""
_TRAITS = "heavy", "is_large", "benchmark"
_MOST_PROGRAMS = 128


class _Entry:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.traced: Any = None
        self.shapes: Any = None
        self.executable: Any = None
        self.working_bytes: int | None = None


_entries: OrderedDict[Any, _Entry] = OrderedDict()
_entries_lock = threading.Lock()
compile_seconds = 0.0
"""Time spent tracing and compiling so far, which benchmarks report apart."""


class Compiled:
    """A function that is compiled for each place, structure of arguments and JAX setting.

    JAX sees only the leaves, since its own caches can take one dataclass for another. An argument
    may say that it has one of the `_TRAITS`, and the one at `donate` is used up.

    Where devices share the runs, one program serves them all. Each then sees only its own share of
    the arguments that are sharded `by_run`, and every result must have that axis.
    """

    def __init__(self, function: Callable[..., Any], donate: int | None = None) -> None:
        self.function, self.donate = function, donate

    def __call__(self, place: Place, *args: Any) -> Any:
        leaves, entry = self._find(place, args)
        return (entry.executable or self.executable(place, *args))(*leaves)

    def bound(self, place: Place, fixed: tuple[Any, ...], *others: Any) -> Callable[..., Any]:
        """A quicker call for the arguments after the `fixed` ones, with the types of `others`."""
        program, first = self.executable(place, *fixed, *others), place.put(jax.tree.leaves(fixed))
        return lambda *rest: program(*first, *jax.tree.leaves(rest))

    def shapes(self, place: Place, *args: Any) -> Any:
        """The shapes of the result. Here and below, the arguments may be just shapes too."""
        entry = self._find(place, args)[1]
        with entry.lock, _timed():
            if entry.shapes is None:
                key = self._key_before_tracing(place, args, "shapes")
                kept = key and disk_cache.fetch(key)
                if not kept:
                    entry.traced = entry.traced or self._trace(place, args)
                    leaves, structure = jax.tree.flatten(entry.traced.out_info)
                    kept = structure, [(a.shape, a.dtype, a.weak_type) for a in leaves]
                    if key:
                        disk_cache.keep(key, kept)
                shaped = partial(jax.ShapeDtypeStruct, sharding=place.by_run)
                leaves = [shaped(*kind, weak_type=weak) for *kind, weak in kept[1]]
                entry.shapes = jax.tree.unflatten(kept[0], leaves)
            return entry.shapes

    def executable(self, place: Place, *args: Any) -> Any:
        entry = self._find(place, args)[1]
        with entry.lock, _timed():
            if entry.executable is None:
                key = self._key_before_tracing(place, args, "program")
                entry.executable = key and disk_cache.fetch_program(key, place)
            if entry.executable is None:
                entry.traced = entry.traced or self._trace(place, args)
                traits = {t for t in _TRAITS for each in args if getattr(each, t, False) is True}
                entry.executable = _compiled(entry.traced, place, traits, key)
            return entry.executable

    def working_bytes(self, place: Place, *args: Any) -> int:
        """The program's temporary memory. XLA takes as long to tell as a short run takes."""
        entry = self._find(place, args)[1]
        if entry.working_bytes is None:
            analysis = self.executable(place, *args).memory_analysis()
            entry.working_bytes = getattr(analysis, "temp_size_in_bytes", 0)
        return entry.working_bytes

    def _key_before_tracing(self, place: Place, args: tuple[Any, ...], what: str) -> str | None:
        """None if any code but udejax's own goes into the program."""
        leaves, structure = jax.tree.flatten(args)
        if (described := disk_cache.description((self.function, structure))) is None:
            return None
        kinds = (_type_on(place, leaf) for leaf in leaves)
        types = [(a.shape, a.dtype, a.weak_type, getattr(a.sharding, "spec", None)) for a in kinds]
        settings = sorted(jax.config.values.items())
        return disk_cache.key_of(place, what, described, types, settings, GPU_OPTIONS)

    def _find(self, place: Place, args: tuple[Any, ...]) -> tuple[list[Any], _Entry]:
        leaves, structure = jax.tree.flatten(args)
        types = tuple(map(_type_key, leaves))
        if place.mesh is not None:
            types += tuple(getattr(place.sharding_of(leaf), "spec", None) for leaf in leaves)
        settings = tuple(current_settings().values())
        key = self, place.whole, place.is_wide, structure, hash(structure), types, settings
        with _entries_lock:
            entry = _entries.get(key) or _entries.setdefault(key, _Entry())
            _entries.move_to_end(key)
            if len(_entries) > _MOST_PROGRAMS:
                _entries.popitem(last=False)
        return leaves, entry

    def _trace(self, place: Place, args: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten(args)
        owners = [index for index, each in enumerate(args) for _ in jax.tree.leaves(each)]
        donated = [leaf for leaf, owner in enumerate(owners) if owner == self.donate]

        def of_leaves(*leaves: Any) -> Any:
            with own_settings(), traced_wide(place.is_wide), control.varying_along(()):
                return self.function(*jax.tree.unflatten(structure, leaves))

        shapes, function = [_type_on(place, leaf) for leaf in leaves], of_leaves
        if place.shares > 1:
            specs = tuple(each.sharding.spec for each in shapes)
            split: Any = {"in_specs": specs, "out_specs": jax.P(RUNS), "check_vma": False}
            share = control.sealed(of_leaves)
            function = jax.shard_map(share, mesh=place.mesh, **split)
        with place.as_default():
            jitted = jax.jit(function, donate_argnums=donated, out_shardings=place.by_run)
            return jitted.trace(*shapes)


@contextlib.contextmanager
def _timed() -> Iterator[None]:
    global compile_seconds
    began = time.perf_counter()
    yield
    compile_seconds += time.perf_counter() - began


def _type_key(leaf: Any) -> Any:
    kind = getattr(leaf, "aval", leaf)  # A JAX array's own properties are slow.
    return type(leaf) if isinstance(leaf, int | float) else (kind.shape, kind.dtype)


def _type_on(place: Place, leaf: Any) -> jax.ShapeDtypeStruct:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    sharding = place.sharding_of(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)


def _cpu_options(text: str, traits: set[str]) -> dict[str, Any]:
    options = dict(_CPU_OPTIONS)
    # jaxlib 0.10 computes arctan wrongly in 512-bit vectors.
    if "atan" in text:
        del options["xla_cpu_prefer_vector_width"]
    # XLA judges a kernel by the size of its operands, so it would spread every small read of the
    # store over threads, at ten times the cost. Only a heavy objective gains by threads,
    # or by the libraries that use them.
    if "heavy" not in traits:
        options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
        options["xla_cpu_multi_thread_eigen"] = False
    # The older emitters compile a program of many small kernels in two thirds of the time. It
    # then runs a little slower, which is the worse bargain for a benchmark.
    if "is_large" in traits and "benchmark" not in traits:
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _compiled(traced: Any, place: Place, traits: set[str], key: str | None) -> Any:
    """From the disk cache or into it, by `key` or else by the program's text and constants."""
    with place.as_default():
        lowered = traced.lower()
    text, platform = lowered.as_text(), place.devices[0].platform
    options = _cpu_options(text, traits) if platform == "cpu" else {}
    options |= GPU_OPTIONS if platform == "gpu" else {}
    if "callback" in text:
        return _compile(lowered, options)  # It points into this process.
    if key is None:
        shapes = disk_cache.description(lowered.out_tree) or repr(lowered.out_tree)
        types = [(a.shape, a.dtype, a.weak_type) for a in traced.jaxpr.in_avals]
        # JAX may keep large constants beside the text, and they are stored with the program.
        key = disk_cache.key_of(
            place, text, digest_of(constants(traced.jaxpr)), shapes, types, options
        )
        if kept := disk_cache.fetch_program(key, place):
            return kept
    executable = _compile(lowered, options)
    disk_cache.keep_program(key, executable, calls_libraries="custom_call" in text)
    return executable


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    while True:
        try:
            executable = lowered.compile(options)
            machine.release_freed_memory()
            return executable
        except jax.errors.JaxRuntimeError as error:
            # Options come and go between XLA releases, and none is needed for a right answer.
            unknown = [name for name in options if name in str(error)]
            # XLA makes one kernel of a very small loop, and that cannot hold a barrier.
            if "opt-barrier" in str(error) and "xla_disable_hlo_passes" in options:
                unknown = ["xla_disable_hlo_passes"]
            if not unknown:
                raise
            del options[unknown[0]]
