"""Compiling for an H100 with XLA's CUDA back end, which needs no GPU, and reading the result."""

import functools
import importlib.metadata
import re
import time
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from udejax.backend import devices

_PACKAGES = "jax-cuda13-plugin", "jax-cuda13-pjrt", "nvidia-cuda-nvcc"
_FACTS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 65536,
    "registers_per_core_limit": 65536,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 232448,
    "shared_memory_per_core": 233472,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3352 * 10**9,
    "device_memory_size": 85 * 10**9,
    # XLA makes graphs only for a driver that it knows to have them.
    "driver_version": "'13.0.0'",
    "runtime_version": "'13.0.0'",
}
_NO_WORK = "bitcast", "constant", "get-tuple-element", "parameter", "tuple"


def cards(count: int = 1) -> list[Any]:
    """Devices that can be compiled for, and cannot run anything."""
    for package in _PACKAGES:
        importlib.metadata.version(package)
    facts = " ".join(f"{name}: {value}" for name, value in _FACTS.items())
    target = (
        f"gpu_device_info {{ {facts} cuda_compute_capability {{ major: 9 }} }} "
        "platform_name: 'CUDA' device_description_str: 'H100' dnn_version_info { major: 9 }"
    )
    cluster = {"platform": "cuda", "topology": f"1x1x{count}", "target_config": target}
    return topologies.get_topology_desc(**cluster).devices


def place(count: int = 1) -> devices.Place:
    return devices.on(*cards()) if count == 1 else devices.sharing_runs(cards(count))


class Program(NamedTuple):
    """An optimised program, as text, and the seconds that it took to trace and compile."""

    text: str
    seconds: float

    @classmethod
    def of_driver(cls, driver: Any, size: int) -> "Program":
        """The one with which a driver would advance a block, at its `place`."""
        began = time.perf_counter()
        function, *arguments = driver.programs(size)[0]
        return cls(function.executable(*arguments).as_text(), time.perf_counter() - began)

    @classmethod
    def of_seeds(cls, function: Any, runs: int) -> "Program":
        """A function of a seed, under the caller's own `jit` and `vmap`."""
        began, seeds = time.perf_counter(), jax.ShapeDtypeStruct((runs,), np.int32)
        compiled = jax.jit(jax.vmap(function), in_shardings=place().whole).lower(seeds).compile()
        return cls(compiled.as_text(), time.perf_counter() - began)

    def laps(self) -> list[Counter[str]]:
        """By kind, the operations in a pass of each innermost loop of a known length."""
        loops = re.findall(r"body=%?([\w.-]+).*known_trip_count", self.text)
        each = (Counter(_operations(self.text, body)) for body in loops)
        return [kinds for kinds in each if "while" not in kinds]

    def largest_copy(self) -> int:
        """The most numbers that any copy moves."""
        shapes = re.findall(r"= \w+\[([\d,]+)\]\S* copy\(", self.text)
        return max(int(np.prod(np.array(shape.split(","), int))) for shape in shapes)


@functools.cache
def _computations(program: str) -> dict[str, str]:
    heads = ((re.search(r"(?m)^%?([\w.-]+) \(.*\{$", each), each) for each in program.split("\n}"))
    return {head[1]: block[head.end() :] for head, block in heads if head}


def _operations(program: str, name: str) -> list[str]:
    text = _computations(program)[name]
    found = re.findall(r"(?m)^.*? ([a-z][a-z-]*)\(", text)
    called = re.findall(r" call\(.*?to_apply=%?([\w.-]+)", text)
    own = [kind for kind in found if kind not in (*_NO_WORK, "call")]
    return own + [kind for each in called for kind in _operations(program, each)]
