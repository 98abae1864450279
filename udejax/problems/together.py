"""Many functions of a CEC suite in one pass, for an accelerator.

One after another they take some hundreds of small kernels. Here one product makes all their
rotations, and each basic function is called once for all its uses on as many coordinates.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.problems.problem import Problem
from udejax.problems.suites import SUITES
from udejax.problems.transforms import Composition, Frame, Term, parts_of


class _Use(NamedTuple):
    """A term of one part of a problem."""

    part: int
    frames: range
    term: Term


def values_together(problems: Sequence[Problem], points: Array) -> Array:
    """Each problem's values at its own rows, from `points` of the shape (problems, rows, dim)."""
    forms = [SUITES[problem.suite].forms[problem.function] for problem in problems]
    frames: list[Frame] = []
    owners: list[int] = []
    first_frames: list[int] = []
    uses: list[_Use] = []
    for number, (problem, form) in enumerate(zip(problems, forms, strict=True)):
        for part, at in zip(parts_of(form), problem._placements, strict=True):
            own = range(len(frames), len(frames) + len(part.frames(at)))
            uses += [_Use(len(first_frames), own, term) for term in part.terms(at)]
            first_frames.append(own.start)
            frames += part.frames(at)
            owners += [number] * len(own)

    z, squares = _coordinates(frames, points[np.array(owners)])
    sums, values, first = _sums_by_part(uses, z), [], 0
    for problem, form in zip(problems, forms, strict=True):
        parts = range(first, first + len(parts_of(form)))
        first = parts.stop
        value = sums[parts.start]
        if isinstance(form, Composition):
            square = jnp.stack([squares[first_frames[part]] for part in parts])
            value = form.blend([sums[part] for part in parts], square, problem.dim)
        values.append(value + problem.optimum)
    return jnp.stack(values)


def _coordinates(frames: list[Frame], points: Array) -> tuple[Array, Array]:
    """Each frame's columns, and the squared distances of its points from its origin."""
    eye = np.eye(points.shape[-1])
    full = (f._replace(rotation=eye) if f.rotation is None else f for f in frames)
    shift, stretch, rotation = (np.array(each, points.dtype) for each in zip(*full, strict=True))
    moved = points - shift[:, None]
    z = jnp.einsum("fij,fnj->fin", rotation, moved * stretch[:, None], precision="highest")
    return z, (moved**2).sum(axis=2)


def _sums_by_part(uses: list[_Use], z: Array) -> dict[int, Any]:
    groups: dict[Any, list[_Use]] = defaultdict(list)
    for use in uses:
        groups[use.term.function, len(use.term.stretch), len(use.frames)].append(use)
    sums: dict[int, Any] = defaultdict(float)
    for (function, size, _), group in groups.items():
        stretch = np.array([use.term.stretch for use in group], z.dtype).T[..., None]
        rows = np.array([np.r_[use.term.rows] for use in group]).T
        frames = np.array([use.frames for use in group]).T
        arguments = (z[own, rows] * stretch for own in frames)
        values = function(*(each.reshape(size, -1) for each in arguments))
        for use, value in zip(group, values.reshape(len(group), -1), strict=True):
            sums[use.part] += value
    return sums
