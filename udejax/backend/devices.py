"""Where programs run: on which devices, and in the layout for a CPU or for an accelerator."""

import contextlib
import importlib.util
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, Sharding

from udejax.backend import machine
from udejax.backend.barriers import traced_wide

_Value = TypeVar("_Value")

RUNS = "udejax runs"
"""The axis of a mesh whose devices each take a share of the runs."""
STAND_IN = "UDEJAX_AS_ACCELERATOR"
"""If this variable is 1, CPU devices get the code of an accelerator, which is how it is tested."""


class Place(NamedTuple):
    """One device, several that share the runs, or the mesh that the user's function is spread on.

    Attributes:
        whole: The sharding of an array of which each device has a whole copy.
        is_wide: Whether programs are laid out for an accelerator.
        is_pinned: Whether the user chose these devices, so that runs must not spread to others.
    """

    whole: Sharding
    is_wide: bool
    is_pinned: bool = False

    @property
    def mesh(self) -> Any:
        return getattr(self.whole, "mesh", None)

    @property
    def devices(self) -> list[Any]:
        return list(self.whole.device_set if self.mesh is None else self.mesh.devices.flat)

    @property
    def name(self) -> str:
        """Such as "cpu" or "NVIDIA H100 80GB HBM3"."""
        return self.devices[0].device_kind

    @property
    def has_float64(self) -> bool:
        return self.devices[0].platform in ("cpu", "gpu")

    @property
    def shares(self) -> int:
        """Into how many shares the runs of a block are split."""
        return 1 if self.mesh is None else self.mesh.shape.get(RUNS, 1)

    @property
    def by_run(self) -> Sharding:
        """The sharding of an array whose leading axis is that of a block's runs."""
        return NamedSharding(self.mesh, jax.P(RUNS)) if self.shares > 1 else self.whole

    @property
    def threads(self) -> int:
        """How many programs can run here at once."""
        return machine.cores() if self.mesh is None and not self.is_wide else 1

    def for_runs(self, runs: int) -> "Place":
        """Spread over as many devices as the runs can use."""
        available = [] if self.is_pinned or self.mesh is not None else _available()
        # With fewer CPU devices than cores, threads on one device keep more cores busy.
        if min(len(available), runs) < (2 if self.is_wide else max(machine.cores(), 2)):
            return self
        used = math.ceil(runs / math.ceil(runs / len(available)))
        return sharing_runs(available[:used])

    def memory(self) -> float:
        """The bytes that a block of runs can have."""
        if self.devices[0].platform == "cpu":
            return machine.memory()
        limits = ((each.memory_stats() or {}).get("bytes_limit", math.inf) for each in self.devices)
        return min(limits) * self.shares

    def sharding_of(self, leaf: Any) -> Sharding:
        """An argument keeps a sharding that spans these devices, and is else copied to each."""
        own = None if self.mesh is None else getattr(leaf, "sharding", None)
        is_here = isinstance(own, NamedSharding) and own.device_set == self.whole.device_set
        return own if own is not None and is_here else self.whole

    @contextlib.contextmanager
    def as_default(self) -> Iterator[None]:
        """For tracing: JAX sees this place's mesh, and not another that the user has set."""
        mesh = self.mesh.abstract_mesh if self.mesh and self.shares == 1 else AbstractMesh((), ())
        with contextlib.ExitStack() as stack:
            if not _users_mesh().empty:
                stack.enter_context(jax.set_mesh(None))
            stack.enter_context(jax.sharding.use_abstract_mesh(mesh))
            yield

    def put(self, tree: _Value) -> _Value:
        return jax.device_put(tree, jax.tree.map(self.sharding_of, tree))


def on(device: Any, is_pinned: bool = False) -> Place:
    return Place(jax.sharding.make_single_device_sharding(device), _is_wide(device), is_pinned)


def sharing_runs(devices: Sequence[Any]) -> Place:
    return Place(NamedSharding(Mesh(np.array(devices), (RUNS,)), jax.P()), _is_wide(devices[0]))


def default() -> Place:
    """JAX's default device, or the mesh of `jax.set_mesh`."""
    return holding([])


def host() -> Place:
    """The CPU, where a search steps if Python evaluates its points.

    JAX reserves most of a GPU for the first array that it puts there, and the user's function may
    need the card. Each step would also wait for two transfers.
    """
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # The user has turned JAX's CPU off.
        device = jax.local_devices()[0]
    return on(device, is_pinned=True)._replace(is_wide=False)


def holding(shardings: Iterable[Sharding]) -> Place:
    """Where `jax.jit` would run a function whose arrays are committed to these `shardings`."""
    shardings = list(shardings)
    if not (mesh := _users_mesh()).empty:
        shardings.insert(0, NamedSharding(mesh, jax.P()))
    if not shardings:
        return on(_available()[0])
    first = shardings[0]
    for other in shardings:
        if other.device_set != first.device_set:
            both = (sorted(map(str, each.device_set)) for each in (first, other))
            raise ValueError(
                "The function's arrays lie on different devices: {} and {}. Move them to the "
                "same ones with jax.device_put.".format(*both)
            )
    meshes: Sequence[Any] = [each.mesh for each in shardings if isinstance(each, NamedSharding)]
    if not meshes:
        return on(next(iter(first.device_set)), is_pinned=True)
    return Place(NamedSharding(meshes[0], jax.P()), _is_wide(np.ravel(meshes[0].devices)[0]), True)


def for_any_platform(function: Callable[[Any], _Value], argument: Any) -> _Value:
    """For a user's own trace, which learns its platform only when it is compiled."""

    def wide(argument: Any) -> _Value:
        with traced_wide():
            return function(argument)

    if _stands_in():
        return wide(argument)
    if jax.default_backend() == "cpu" and importlib.util.find_spec("jax_plugins") is None:
        return function(argument)  # No accelerator is installed, so one trace will do.
    return jax.lax.platform_dependent(argument, cpu=function, default=wide)


def _users_mesh() -> Any:
    with contextlib.suppress(ValueError):  # A trace has no mesh of devices.
        return jax.sharding.get_mesh()
    return AbstractMesh((), ())


def _available() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _is_wide(device: Any) -> bool:
    return device.platform != "cpu" or _stands_in()


def _stands_in() -> bool:
    return os.environ.get(STAND_IN) == "1"
