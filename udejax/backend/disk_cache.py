"""Compiled programs on disk, for the next process. Whatever goes wrong here costs only a compile.

JAX's own cache would need a global setting, and still traces and lowers each program to find it.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import types
import uuid
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from udejax.backend import devices, machine

MOST_BYTES = 256 * 2**20
_SUFFIX = ".program"
_OF_THE_PROCESSOR = "model", "flags", "Features", "CPU implementer", "CPU part", "vendor_id"


def folder() -> Path | None:
    chosen = os.environ.get("UDEJAX_CACHE")
    if chosen is not None:
        return None if chosen.lower() in ("", "0", "off") else Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "udejax/programs"


def key_of(place: devices.Place, *parts: Any) -> str:
    """`parts` must decide the program, given the software and the hardware."""
    ids, version = [each.id for each in place.devices], place.devices[0].client.platform_version
    hardware = ids, place.name, version, repr(place.mesh), place.is_wide, jax.device_count()
    # XLA fixes how a kernel is split over threads as it compiles.
    cores = machine.allowed_cores(), machine.cores()
    whole = _installation(), hardware, cores, os.environ.get("XLA_FLAGS"), parts
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def description(value: Any) -> bytes | None:
    """Bytes that decide `value`, or None if it holds code that udejax's version does not decide."""
    file = io.BytesIO()
    describer = _Describer(file)
    describer.fast = True  # Equal values then give equal bytes, whichever objects they share.
    try:
        describer.dump(value)
    except Exception:
        return None
    return file.getvalue()


class _Describer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.tree_util.PyTreeDef):
            return list, ([value.unflatten([0] * value.num_leaves)],)
        named = value if isinstance(value, type | types.FunctionType) else type(value)
        if named.__module__.partition(".")[0] not in ("udejax", "builtins", "numpy", "copyreg"):
            raise pickle.PicklingError(named)
        return NotImplemented


def fetch(key: str) -> Any:
    """What was kept under `key`, or None."""
    with contextlib.suppress(Exception):
        path = _private_folder() / f"{key}{_SUFFIX}"
        content = path.read_bytes()
        if content[:32] == _checksum(key, content[32:]):
            with contextlib.suppress(OSError):
                path.touch()
            return pickle.loads(zlib.decompress(content[32:]))
    return None


def keep(key: str, value: Any) -> None:
    with contextlib.suppress(Exception):
        place = _private_folder()
        content, draft = zlib.compress(pickle.dumps(value), 1), place / uuid.uuid4().hex
        if len(content) < MOST_BYTES // 4:
            # Under the same suffix, so that a draft left by a crash is cleared in its turn.
            draft = draft.with_suffix(_SUFFIX)
            draft.write_bytes(_checksum(key, content) + content)
            draft.replace(place / f"{key}{_SUFFIX}")
            _clear_oldest(place)


def fetch_program(key: str, place: devices.Place) -> Any:
    with contextlib.suppress(Exception):
        if (kept := fetch(key)) is not None:
            program, calls_libraries = kept
            if calls_libraries:
                _load_lapack()
            where = {"backend": place.devices[0].client, "execution_devices": place.devices}
            return serialize_executable.deserialize_and_load(*program, **where)
    return None


def keep_program(key: str, executable: Any, calls_libraries: bool) -> None:
    with contextlib.suppress(Exception):
        if folder() is not None:
            keep(key, (serialize_executable.serialize(executable), calls_libraries))


def _private_folder() -> Path:
    """A program is code, so none is taken from a folder that others could write to."""
    if (place := folder()) is None:
        raise FileNotFoundError("The cache is turned off")
    place.mkdir(0o700, parents=True, exist_ok=True)
    status = place.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(place)
    return place


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _clear_oldest(place: Path) -> None:
    files = [(path.stat(), path) for path in place.glob(f"*{_SUFFIX}")]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK only as it lowers a call to it, so a loaded program would crash without."""
    cpu = devices.host()
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32, sharding=cpu.whole)
    with cpu.as_default():
        jax.jit(jax.numpy.linalg.cholesky).lower(matrix)


@functools.cache
def software() -> Any:
    """udejax's source and the versions of its libraries."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")]
    return source.hexdigest(), versions


@functools.cache
def _installation() -> Any:
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = [line for line in lines if line.startswith(_OF_THE_PROCESSOR)]
    except OSError:
        processor = []
    # Where the processor's features cannot be read, a program stays on its machine.
    return software(), sys.version, processor or list(platform.uname())


_installation()  # Now, since the source may be edited while this process runs the old one.
