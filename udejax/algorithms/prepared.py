"""An algorithm as the drivers run it: suited to the problem, with x0 first, keyed by its code.

It also gets the wrappers that its `Needs` ask for: `Projected` for linear constraints, `Rescaled`
for a very wide box, and `Unrepeated` for a discrete space.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms import abilities
from udejax.algorithms.adapter import AnyAlgorithm, adapted
from udejax.algorithms.protocol import REAL, Algorithm, Evaluations, Needs, ProblemSpec, Proposal
from udejax.algorithms.wrappers.base import Wrapper
from udejax.algorithms.wrappers.confirming import Confirming
from udejax.algorithms.wrappers.projected import Projected
from udejax.algorithms.wrappers.rescaled import Rescaled, wide_variables
from udejax.algorithms.wrappers.unrepeated import Unrepeated
from udejax.backend.programs import Code, traced
from udejax.population.fixed_archive import FixedArchive
from udejax.population.individuals import take
from udejax.support.checks import is_traced, is_tracing
from udejax.support.pytree import part, static


@part
class Prepared(Wrapper):
    """An algorithm whose first points are `x0`, even if it would ignore them."""

    x0: Any
    code: Code | None = static()
    """What the user's own parts of it compute today, so that an edit to them compiles anew."""

    def propose(self, state: Any, archive: FixedArchive | None) -> Proposal:
        proposal = self.inner.propose(state, archive)
        if self.x0 is None or (archive and archive.pending):
            return proposal
        number = state.evaluations + jnp.arange(len(proposal.x), dtype=jnp.int32)
        given = take(jnp.asarray(self.x0), jnp.minimum(number, len(self.x0) - 1))
        ignored = (number < len(self.x0)) & (proposal.x != given).any(axis=1)
        x = jnp.where(ignored[:, None], given, proposal.x)
        return proposal._replace(x=x, own=proposal.own & ~ignored)


def prepared(
    algorithm: AnyAlgorithm, spec: ProblemSpec, only_opens: bool = False, confirms: bool = False
) -> Prepared:
    """With `only_opens` it is the least that proposes the same first point.

    If it `confirms`, it gathers the evidence for convergence.
    """
    whole = adapted(jax.tree.map(_on_no_device, algorithm)).suited_to(spec)
    inner = abilities.opener(whole, len(spec.box)) if only_opens else whole
    inner = Confirming.of(inner, spec) if confirms else inner
    if spec.decoder is not None:
        inner = _wrapped(inner, whole.needs(len(spec.box)), spec)
    is_known = _is_ours(inner) or is_tracing() or is_traced(inner, spec)
    return Prepared(inner, spec.x0, None if is_known else _code_of(inner, spec, only_opens))


def _on_no_device(parameter: Any) -> Any:
    """An array that is tied to one device could not go where the search runs."""
    is_tied = isinstance(parameter, jax.Array) and not is_traced(parameter) and parameter.committed
    return jax.device_get(parameter) if is_tied else parameter


def _wrapped(algorithm: Algorithm, needs: Needs, spec: ProblemSpec) -> Algorithm:
    if needs.projection and spec.linear is not None:
        algorithm = Projected(algorithm, spec)
    # Gauss-Newton sees to generous bounds itself, and needs the user's own variables.
    if needs.rescaling and not spec.residuals and (wide := wide_variables(spec)).any():
        return Rescaled(algorithm, wide, 0 if spec.x0 is None else len(spec.x0))
    lower, upper = spec.decoder.lower, spec.decoder.upper
    if not needs.new_points or is_traced(lower, upper):
        return algorithm
    if ((spec.kinds == REAL) & (lower < upper)).any():
        return algorithm
    levels = tuple(int(high) - int(low) + 1 for low, high in zip(lower, upper, strict=True))
    return Unrepeated(algorithm, spec, levels) if spec.kinds.any() else algorithm


def _code_of(algorithm: Algorithm, spec: ProblemSpec, only_opens: bool) -> Code:
    leaves, structure = jax.tree.flatten(algorithm)
    dim, constraints = len(spec.box), spec.limits.shape[1]

    def step(leaves: list[Any], box: Array) -> Any:
        own = jax.tree.unflatten(structure, leaves)
        x0 = None if spec.x0 is None else box.T[:1]
        state = own.begin(jax.random.key(0), dataclasses.replace(spec, box=box, x0=x0))
        archive = FixedArchive.empty(own.needs(dim).archive_size, dim, box.dtype, constraints)
        proposal = own.propose(state, archive)
        if only_opens:  # The constraints and outputs that `observe` may read are not known yet.
            return proposal.x
        values = jnp.tile(proposal.x[:, :1], (1, constraints))
        evaluations = Evaluations.of(proposal, proposal.x[:, 0])._replace(constraints=values)
        return jax.tree.leaves(own.observe(state, evaluations))

    return traced(step, spec.box, leaves, embed=True).code


def _is_ours(value: Any) -> bool:
    """Whether nothing in it is the user's code, which may change between two calls."""
    if isinstance(value, int | float | str | np.generic | np.ndarray | jax.Array | None):
        return True
    if dataclasses.is_dataclass(value):
        inner = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        inner = list(value) if isinstance(value, tuple) else []
    module = getattr(value, "__module__", "builtins")
    return module.partition(".")[0] in ("udejax", "builtins") and all(map(_is_ours, inner))
