"""A Gaussian process for the points near a centre (Rasmussen and Williams, 2006).

Its kernel is a quadratic plus a Matern 5/2, so it is exact on a bowl and can still follow ripples.
Both use a learnt metric: a weight for each variable, and then a shear for slanted valleys. Options
are only equal or not. The objective is modelled by log(1 + gap / shift), with a learnt shift, as
in a warped process (Snelson, Rasmussen and Ghahramani, 2003).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from udejax.backend import control
from udejax.backend.products import product


class Scalars(NamedTuple):
    """Logarithms: of the Matern's inverse length, the quadratic's weight, the noise, the shift."""

    roughness: Any
    quadratic: Any
    noise: Any
    shift: Any


_USUAL = Scalars(0, 0, -14, 4)
_LEAST, _MOST = Scalars(-3, -10, -25, -7), Scalars(3, 14, 3, 10)
_PRIOR_WEIGHTS = Scalars(0.25, 0.025, 0.015, 0.05)
_RATES = Scalars(0.06, 0.24, 0.48, 0.18)
_WEIGHT_RATE, _WEIGHT_PRIOR = 0.06, 1.2
_SHEAR_RATE, _SHEAR_DECAY = 0.15, 0.004
_DAMPINGS = np.array([0, 0.003, 0.03, 0.1, 0.3, 1, 3, 0])


class Hyperparameters(NamedTuple):
    weights: Array
    """Their logarithms."""
    shear: Array
    scalars: Array
    squares: Array
    """Running means of the squared gradients of the weights and the scalars, as in RMSProp."""

    @classmethod
    def usual(cls, dim: int, dtype: DTypeLike) -> "Hyperparameters":
        scalars, squares = jnp.array(_USUAL, dtype), jnp.ones(dim + len(_USUAL), dtype)
        return cls(jnp.zeros(dim, dtype), jnp.eye(dim, dtype=dtype), scalars, squares)


class Inputs(NamedTuple):
    """Points as the kernel sees them."""

    offsets: Array
    """From the centre, in the unit box, with 0 for the choices."""
    options: Array
    """A column for each choice."""


class Sample(NamedTuple):
    """What the process learns from. Rows that are `valued` come first, and then those `present`.

    A row that is only present has failed or is under way. It lowers the variance near it.
    """

    inputs: Inputs
    choices: np.ndarray
    """Their places among the variables."""
    gaps: Array
    """The objective above its least, in units of a usual gap."""
    least_shift: Array
    constraints: Array
    valued: Array
    present: Array

    @property
    def size(self) -> Array:
        return self.valued.sum(dtype=self.gaps.dtype)

    def ordered(self) -> np.ndarray:
        return ~np.isin(np.arange(self.inputs.offsets.shape[1]), self.choices)


def _squared_distances(a: Array, b: Array) -> Array:
    return jnp.maximum((a * a).sum(1)[:, None] + (b * b).sum(1) - 2 * product(a, b.T), 0)


def mismatch(weights: Array, choices: np.ndarray, a: Array, b: Array) -> Any:
    """For each pair of rows, the weighted number of choices in which they differ."""
    if not len(choices):
        return 0.0
    return jnp.where(a[:, None] != b, jnp.exp(weights[choices] - 1), 0).sum(axis=2)


def _kernel(scalars: Scalars, a: Array, b: Array, differing: Array | float) -> Array:
    r = jnp.exp(scalars.roughness) * jnp.sqrt(5 * _squared_distances(a, b) + 1e-30)
    quadratic = jnp.exp(scalars.quadratic) * (1 + product(a, b.T)) ** 2
    return (quadratic + (1 + r + r * r / 3) * jnp.exp(-r)) * jnp.exp(-differing) + 1


def _metric(hyper: Hyperparameters, sample: Sample) -> Array:
    """It maps the valued offsets to a root mean square of 1."""
    metric = (jnp.exp(hyper.weights) * sample.ordered())[:, None] * hyper.shear
    squares = jnp.where(sample.valued[:, None], product(sample.inputs.offsets, metric) ** 2, 0)
    size = squares.sum() / sample.size
    return metric / jnp.sqrt(jnp.where(size > 0, size, 1))


def _gram(hyper: Hyperparameters, sample: Sample, mask: Array) -> Array:
    (offsets, options), scalars = sample.inputs, Scalars(*hyper.scalars)
    z = product(offsets, _metric(hyper, sample))
    gram = _kernel(scalars, z, z, mismatch(hyper.weights, sample.choices, options, options))
    rounding = (1e-13 if gram.dtype == np.float64 else 3e-6) * jnp.diag(gram)
    noise = jnp.where(mask, jnp.exp(scalars.noise) + rounding, 1)
    return jnp.where(mask[:, None] & mask, gram, 0) + jnp.diag(noise)


def _outputs(hyper: Hyperparameters, sample: Sample) -> tuple[Array, Array]:
    """The warped objective and the constraints, and the logarithm of the warp's Jacobian."""
    shift = jnp.exp(Scalars(*hyper.scalars).shift)
    outputs = jnp.column_stack([jnp.log1p(sample.gaps / shift), sample.constraints])
    outputs = jnp.where(sample.valued[:, None], outputs, 0)
    return outputs, -jnp.where(sample.valued, jnp.log(sample.gaps + shift), 0).sum()


def _centred(outputs: Array, sample: Sample) -> Array:
    return jnp.where(sample.valued[:, None], outputs - outputs.sum(axis=0) / sample.size, 0)


def _whitener(gram: Array) -> Array:
    factor = jnp.linalg.cholesky(gram, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(gram), dtype=gram.dtype), lower=True)


def improved(hyper: Hyperparameters, sample: Sample) -> Hyperparameters:
    """One step up the marginal likelihood, times a prior."""
    ordered, dtype = sample.ordered(), sample.gaps.dtype
    dim, eye = len(ordered), jnp.eye(len(ordered), dtype=dtype)

    def fit(weights: Array, change: Array, scalars: Array) -> Any:
        own = Hyperparameters(weights, product(hyper.shear, eye + change), scalars, hyper.squares)
        outputs, jacobian = _outputs(own, sample)
        return _gram(own, sample, sample.valued), _centred(outputs, sample), jacobian

    (gram, outputs, _), pull_back = jax.vjp(
        fit, *control.varying((hyper.weights, 0 * eye, hyper.scalars))
    )
    whitener = _whitener(gram)
    inverse = product(whitener.T, whitener)
    alpha = product(inverse, outputs)
    variances = (outputs * alpha).sum(axis=0) / sample.size
    # The constraints together weigh as much as the objective.
    count = outputs.shape[1] - 1
    shares = np.array([1] + [1 / max(count, 1)] * count, dtype) * (variances > 0)
    scaled = alpha * shares / jnp.where(variances > 0, variances, 1)
    by_gram = 0.5 * (product(scaled, alpha.T) - shares.sum() * inverse)
    by_weights, by_shear, by_scalars = pull_back((by_gram, -scaled, shares[0]))

    usual = ordered * (hyper.weights * ordered).sum() / max(ordered.sum(), 1)
    by_weights -= _WEIGHT_PRIOR * (hyper.weights - usual)
    by_scalars -= np.array(_PRIOR_WEIGHTS, dtype) * (hyper.scalars - np.array(_USUAL, dtype))
    gradient = jnp.concatenate([by_weights, by_scalars])
    squares = 0.8 * hyper.squares + 0.2 * gradient**2
    step = np.array([_WEIGHT_RATE] * dim + [*_RATES], dtype) * gradient / jnp.sqrt(squares + 1)
    least = jnp.array(_LEAST._replace(shift=jnp.log(sample.least_shift)), dtype)
    scalars = jnp.clip(hyper.scalars + step[dim:], least, np.array(_MOST, dtype))

    # A shear has many numbers, and would fit a few points by chance.
    rate = _SHEAR_RATE / sample.size * (sample.size >= min(4 * dim + 3, 0.8 * len(gram)))
    change = 0.5 * rate * (by_shear + by_shear.T) * (ordered & ordered[:, None])
    shear = product(hyper.shear, eye + change / jnp.maximum(jnp.linalg.norm(change) / 0.3, 1))
    shear /= jnp.sqrt((shear * shear).sum() / dim)
    shear += _SHEAR_DECAY * (eye - shear)
    new = Hyperparameters(hyper.weights + step[:dim], shear, scalars, squares)
    # Only more noise helps a matrix that could not be factored.
    noisier = hyper._replace(scalars=hyper.scalars + np.array(Scalars(0, 0, 2, 0), dtype))
    is_sound = jnp.isfinite(squares.sum() + shear.sum())
    return jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), new, noisier)


class Prediction(NamedTuple):
    """For each point. `mean` and `deviation` have a column for each output."""

    mean: Array
    deviation: Array
    z: Array
    """Its offset from the centre, in the metric."""
    distances: Array
    """Squared, to each row of the sample."""


class Posterior(NamedTuple):
    hyper: Hyperparameters
    sample: Sample
    metric: Array
    z: Array
    whitener: Array
    alpha: Array
    means: Array
    deviations: Array

    @classmethod
    def of(cls, hyper: Hyperparameters, sample: Sample) -> "Posterior":
        metric, outputs = _metric(hyper, sample), _outputs(hyper, sample)[0]
        whitener = _whitener(_gram(hyper, sample, sample.present))
        # The valued rows come first, so this is what they alone would give.
        white = jnp.where(sample.valued[:, None], product(whitener, _centred(outputs, sample)), 0)
        moments = outputs.sum(0) / sample.size, jnp.sqrt((white * white).sum(0) / sample.size)
        z = product(sample.inputs.offsets, metric)
        return cls(hyper, sample, metric, z, whitener, product(whitener.T, white), *moments)

    def predict(self, inputs: Inputs) -> Prediction:
        scalars, z = Scalars(*self.hyper.scalars), product(inputs.offsets, self.metric)
        differing, squares = self._mismatch(inputs.options), (z * z).sum(axis=1)
        kernel = jnp.where(self.sample.present, _kernel(scalars, z, self.z, differing), 0)
        explained = (product(kernel, self.whitener.T) ** 2).sum(axis=1)
        variance = jnp.exp(scalars.quadratic) * (1 + squares) ** 2 + 2 - explained
        return Prediction(
            self.means + product(kernel, self.alpha),
            self.deviations * jnp.sqrt(jnp.maximum(variance, 0))[:, None],
            z,
            _squared_distances(z, self.z) + differing,
        )

    def newton_steps(self, point: Inputs, may_fall: Array, may_rise: Array) -> Array:
        """From one point towards the least mean, damped by various amounts.

        Each row of `may_fall` and `may_rise` says what may move in one of the steps.
        """
        scalars, metric, rows = Scalars(*self.hyper.scalars), self.metric, self.z
        z = product(point.offsets, metric)[0]
        alpha = self.alpha[:, 0] * jnp.exp(-self._mismatch(point.options)).ravel()
        apart, curvature = z - rows, 5 * jnp.exp(2 * scalars.roughness)
        r = jnp.sqrt(curvature * (apart * apart).sum(axis=1))
        matern, quadratic = alpha * jnp.exp(-r) * curvature / 3, alpha * jnp.exp(scalars.quadratic)
        gradient = product(2 * quadratic * (1 + product(rows, z)), rows)
        gradient = product(metric, gradient - product(matern * (1 + r), apart))
        hessian = product(2 * quadratic * rows.T, rows)
        hessian += product(curvature * matern * apart.T, apart)
        hessian -= (matern * (1 + r)).sum() * jnp.eye(len(z), dtype=z.dtype)
        unit = jnp.linalg.norm(hessian) * product(metric, metric.T)
        hessian = product(product(metric, hessian), metric.T)

        def step(damping: Array, free: Array) -> Array:
            matrix = jnp.where(free & free[:, None], hessian + damping * unit, jnp.diag(~free))
            return -jnp.linalg.solve(matrix, gradient * free)

        free = jnp.where(gradient > 0, may_fall, may_rise)
        return jnp.nan_to_num(jax.vmap(step)(jnp.asarray(_DAMPINGS, z.dtype), free))

    def _mismatch(self, options: Array) -> Array:
        choices, known = self.sample.choices, self.sample.inputs.options
        return jnp.asarray(mismatch(self.hyper.weights, choices, options, known), self.z.dtype)


NEWTON_STEPS = len(_DAMPINGS)
