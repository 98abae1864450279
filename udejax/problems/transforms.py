"""The three ways in which the suites build a problem from basic functions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.backend.barriers import computed
from udejax.problems.basic import SCALES, Columns, Values, bi_rastrigin, schaffer_f7, total

Basic = Callable[[Columns], Values]


class Placement(NamedTuple):
    """Where a component lies: its optimum, rotation and order of coordinates."""

    shift: np.ndarray
    rotation: np.ndarray
    shuffle: np.ndarray


class Frame(NamedTuple):
    """Coordinates: a point is shifted, then stretched, and then rotated if there is a rotation."""

    shift: np.ndarray
    stretch: np.ndarray
    rotation: np.ndarray | None

    def __call__(self, x: Columns) -> Columns:
        z = _stretched(_moved(x, self.shift), self.stretch)
        if self.rotation is None:
            return z
        return jnp.matmul(self.rotation.astype(z.dtype), z, precision="highest")


class Term(NamedTuple):
    """A basic function of some coordinates, stretched. It has an argument for each `Frame`."""

    function: Callable[..., Values]
    rows: slice
    stretch: np.ndarray


def _moved(x: Columns, shift: np.ndarray) -> Columns:
    return x - shift[:, None].astype(x.dtype)


def _stretched(z: Columns, stretch: np.ndarray) -> Columns:
    is_even = (stretch == stretch[0]).all()
    return z * (float(stretch[0]) if is_even else stretch[:, None].astype(z.dtype))


def _stretch_for(function: Basic, shift: np.ndarray) -> np.ndarray:
    # Lunacek's function is mirrored, so that its second funnel lies towards the centre of the box.
    if function is bi_rastrigin:
        return np.where(shift < 0, -0.2, 0.2)
    return np.full(len(shift), SCALES.get(function, 1.0))


def _sum_of_terms(form: "Simple | Hybrid", x: Columns, at: Placement) -> Values:
    coordinates = [frame(x) for frame in form.frames(at)]
    values = (
        term.function(*(_stretched(z[term.rows], term.stretch) for z in coordinates))
        for term in form.terms(at)
    )
    return functools.reduce(jnp.add, values)


class Simple(NamedTuple):
    """A basic function, shifted, scaled and mostly rotated."""

    function: Basic
    rotated: bool = True

    def __call__(self, x: Columns, at: Placement) -> Values:
        return _sum_of_terms(self, x, at)

    def frames(self, at: Placement) -> list[Frame]:
        plain = Frame(at.shift, _stretch_for(self.function, at.shift), None)
        rotated = plain._replace(rotation=at.rotation)
        if self.function is bi_rastrigin:
            return [plain, rotated]
        return [rotated if self.rotated else plain]

    def terms(self, at: Placement) -> list[Term]:
        return [Term(self.function, slice(0, len(at.shift)), np.ones(len(at.shift)))]


class Hybrid(NamedTuple):
    """The shuffled coordinates are split by `shares`, and each group goes to its own function."""

    shares: tuple[float, ...]
    functions: tuple[Basic, ...]

    def __call__(self, x: Columns, at: Placement) -> Values:
        return _sum_of_terms(self, x, at)

    def frames(self, at: Placement) -> list[Frame]:
        return [Frame(at.shift, np.ones(len(at.shift)), at.rotation[at.shuffle])]

    def terms(self, at: Placement) -> list[Term]:
        sizes = [math.ceil(share * len(at.shift)) for share in self.shares[:-1]]
        edges, terms = np.cumsum([0, *sizes, len(at.shift) - sum(sizes)]).tolist(), []
        for function, start, stop in zip(self.functions, edges, edges[1:], strict=False):
            # The organisers' Schaffer F7 reads the start of the vector, wherever its group lies.
            rows = slice(0, stop - start) if function is schaffer_f7 else slice(start, stop)
            terms.append(Term(function, rows, _stretch_for(function, at.shift[: stop - start])))
        return terms


class Component(NamedTuple):
    form: Simple | Hybrid
    height: float
    width: float
    bias: float


class Composition(NamedTuple):
    """A blend of components, each weighing most near its own optimum."""

    components: tuple[Component, ...]

    def __call__(self, x: Columns, placements: list[Placement]) -> Values:
        pairs = zip(self.components, placements, strict=True)
        values = [component.form(x, at) for component, at in pairs]
        square = computed(jnp.stack([total(_moved(x, at.shift) ** 2) for at in placements]))
        return self.blend(values, square, len(x))

    def blend(self, own: Sequence[Values], square: Array, dim: int) -> Values:
        """From each component's own values, and the squared distances from its optimum."""
        pairs = zip(self.components, own, strict=True)
        values = jnp.stack([c.height * value + c.bias for c, value in pairs])
        spread = np.array([[2 * dim * c.width**2] for c in self.components], square.dtype)
        hit = square == 0
        weights = jnp.exp(-square / spread) / jnp.sqrt(jnp.where(hit, 1, square))
        weights = computed(jnp.where(hit, math.sqrt(jnp.finfo(square.dtype).max), weights))
        weights = jnp.where(weights.sum(axis=0) > 0, weights, 1)
        return (weights * values).sum(axis=0) / weights.sum(axis=0)


Form = Simple | Hybrid | Composition


def parts_of(form: Form) -> list[Simple | Hybrid]:
    return [c.form for c in form.components] if isinstance(form, Composition) else [form]
