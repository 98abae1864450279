"""One Gauss-Newton descent: judging a trial, and choosing the next."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.fitting.trust_region import Linearization, Step, bounded_step
from udejax.algorithms.protocol import Evaluations
from udejax.backend.barriers import short_sum
from udejax.support.pytree import tree_where

_FIRST_RADIUS = 0.7
"""For each variable, in units of its own size."""
_REACH = 0.9
"""A step goes this share of the way to a bound, where a parameter often has no effect."""
_ROUNDINGS = {"float64": 100, "float32": 4}
"""Residuals within so many roundings are an exact fit. Real ones may be that small in float32."""
_LEAST_EFFECT = 1e-6
"""A parameter has no effect if doubling it would change the residuals by less than this share."""
_CORRECTIONS = 2
"""With exact Jacobians a step that fails gets so many short steps more, to follow a bend."""


class Site(NamedTuple):
    x: Array
    fun: Array
    fitness: Array
    model: Linearization


class Descent(NamedTuple):
    """One way downhill. Until it has `begun`, `trial` is where it is to begin."""

    site: Site
    trial: Array
    begun: Array
    step: Step
    """The latest from the site."""
    radius: Array
    corrections: Array
    steps: Array
    gain: Array
    """A running mean over the last steps."""
    lowest: Array
    """Its best fitness, differences included."""
    is_independent: Array
    least_difference: Array
    first_fun: Array
    origin: Array


class Standing(NamedTuple):
    """How near a descent is to its end."""

    resolution: Array
    """The least gain that rounding lets show."""
    slack: Array
    """Two ends within this much have the same value."""
    left: Array
    """The gain that the model still sees."""
    is_over: Array
    is_exact: Array
    """Whether the residuals are just rounding errors."""
    is_flat: Array
    is_regular: Array
    """Whether it is flat, and `has_effect`."""
    has_effect: Array
    """Whether each parameter has one."""

    @classmethod
    def of(cls, descent: Descent, units: Array, exact: bool) -> "Standing":
        (x, fun, _, model), step, eps = descent.site, descent.step, np.finfo(units.dtype).eps
        # The change in the residuals when each parameter changes in its last digit.
        rounding = eps * short_sum(model.norms * (jnp.abs(x) + 0.01 * units))
        resolution = 4 * eps * fun + 0.1 * rounding * jnp.sqrt(fun) + rounding**2
        resolution = jnp.maximum(resolution, (1e-14 if exact else 1e-12) * fun)
        is_over = ~(jnp.abs(step.gain) > resolution) | (step.length < eps)
        if not exact:
            is_over |= (descent.radius < descent.least_difference) & ~step.is_whole
        # A step that failed by rounding has shrunk the region, so the model says what is left.
        left = jnp.where(step.is_whole, step.gain, model.most_gain)
        floor = (_ROUNDINGS[units.dtype.name] * rounding) ** 2
        slack = 1e-6 * fun + 100 * (resolution - rounding**2) + floor
        is_flat = (fun <= floor) | (left <= slack)
        has_effect = model.norms * units > rounding + _LEAST_EFFECT * jnp.sqrt(fun)
        has_effect = (has_effect | (units == 0)).all()
        is_regular = is_flat & has_effect
        return cls(resolution, slack, left, is_over, fun <= floor, is_flat, is_regular, has_effect)


def new_descent(x: Array, is_independent: Array | bool, least_difference: Array) -> Descent:
    zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    worst, radius = zero + jnp.inf, zero + _FIRST_RADIUS * len(x) ** 0.5
    site = Site(x, worst, worst, Linearization.empty(len(x), x.dtype))
    step = Step(jnp.zeros_like(x), radius, zero, no)
    rest = count, count, worst, worst, jnp.bool_(is_independent), least_difference, worst, x
    return Descent(site, x, no, step, radius, *rest)


def judged(descent: Descent, site: Site, may_shrink: Array | bool) -> tuple[Descent, Array]:
    """After a trial at `site`. Also its gain over the expected one: positive if it is accepted."""
    gain, length = descent.site.fun - site.fun, descent.step.length
    ratio = jnp.where(descent.begun, gain / jnp.abs(descent.step.gain), 0.5)
    ratio = jnp.where(jnp.isfinite(site.fun) & ~jnp.isnan(ratio), ratio, -1)
    radius = jnp.where(ratio > 0.75, jnp.maximum(descent.radius, 2 * length), descent.radius)
    mean = jnp.where(descent.gain < jnp.inf, 0.6 * descent.gain + 0.4 * gain, gain)
    first = jnp.where(descent.begun, descent.first_fun, site.fun)
    moved = descent._replace(site=site, begun=jnp.bool_(True), gain=mean, first_fun=first)
    return tree_where(ratio > 0, moved, descent)._replace(
        radius=jnp.where((ratio < 0.25) & may_shrink, 0.25 * length, radius),
        steps=descent.steps + descent.begun,
        corrections=jnp.int32(0),
    ), ratio


def after_exact_trial(before: Descent, told: Evaluations) -> tuple[Descent, Site]:
    """Also the site that the next step leaves from, which after a failure may be the trial's."""
    model = cast(Linearization, told.linearization)
    site = Site(told.x[0], told.fun[0], told.fitness[0], model)
    descent, ratio = judged(before, site, True)
    can_recover = site.fun - model.most_gain < before.site.fun - 0.25 * before.step.gain
    corrects = before.begun & (ratio <= 0) & can_recover & (before.steps > 1)
    corrects &= before.corrections < _CORRECTIONS
    descent = tree_where(corrects, before._replace(corrections=before.corrections + 1), descent)
    return descent, tree_where(corrects, site, descent.site)


def next_trial(
    site: Site, units: Array, box: Array, radius: Array, is_geometric: Array
) -> tuple[Array, Step]:
    x, room = site.x, box - site.x
    # A parameter whose range holds both signs is multiplied only while it is clear of 0.
    multiplies = is_geometric & (x != 0) & ((box[0] * box[1] >= 0) | (jnp.abs(x) > 0.1 * units))
    is_far = jnp.abs(room) > 1e-4 * units
    room = jnp.where(is_far, _REACH * room, room)
    sides = np.array([[-3], [3]], x.dtype)
    room = jnp.where(multiplies & (box == 0), sides * jnp.abs(x), room)
    step = bounded_step(site.model, units, room, radius)
    share = step.move / jnp.where(multiplies, x, 1)
    multiplies &= (share < 3) & ((share > -1) | (box == 0).any(axis=0))
    trial = jnp.where(multiplies, x + x * jnp.expm1(share), x + step.move)
    return jnp.clip(trial, *box), step
