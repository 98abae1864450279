"""Telling whether a user's algorithm is still the one that made some stored runs."""

import hashlib
from typing import Any

import jax
import numpy as np

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.prepared import prepared
from udejax.algorithms.protocol import ProblemSpec
from udejax.backend.disk_cache import software
from udejax.sweep.usercode import Source


def identity_of(algorithm: AnyAlgorithm, dim: int, sources: tuple[Source, ...]) -> dict[str, Any]:
    """Digests of what it computes, of the software that traced that, and of the user's files.

    There are none for an algorithm that is all udejax's own, which its settings describe.
    """
    with jax.enable_x64(True):
        code = prepared(algorithm, ProblemSpec.in_box(np.tile([-1.0, 1.0], (dim, 1)))).code
    if code is None:
        return {}
    files = {source.module: _digest(source.text) for source in sources}
    return {
        "trace": _digest(code.form + code.numbers),
        "software": _digest(repr(software()).encode()),
        "files": files,
    }


def is_edited(was: dict[str, Any], now: dict[str, Any]) -> bool:
    """Other versions of JAX or udejax trace otherwise, and then only the files can tell."""
    if not (was and now):
        return bool(was)
    if was["software"] == now["software"]:
        return was["trace"] != now["trace"]
    return any(
        now["files"].get(module, digest) != digest for module, digest in was["files"].items()
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
