"""Residuals: their weights, SciPy's robust losses, and their sum of squares."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np

from udejax.objective.outputs import Outputs, ShapeError
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced, real_numbers

_BLOCK = 1024


def _soft_l1(z: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray, AnyArray]:
    root = xp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray, AnyArray]:
    root = xp.sqrt(xp.maximum(z, 1))
    return xp.where(z > 1, 2 * root - 1, z), 1 / root, xp.where(z > 1, -0.5 / root**3, 0)


LOSSES: dict[str, Callable[[Any, Any], Any] | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": lambda z, xp: (xp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z, xp: (xp.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2),
}
"""Each gives rho(z) of a squared residual z, with its first and second derivatives."""


class Residuals(Outputs):
    """Those that an algorithm sees are weighted and bent, so that their squares sum to the loss."""

    noun = "residuals"

    def __init__(self, parameters: int, sigma: Any, loss: Any, f_scale: float) -> None:
        super().__init__()
        if not (callable(loss) or (isinstance(loss, str) and loss in LOSSES)):
            raise ValueError(f"loss must be a function or one of {', '.join(LOSSES)}, not {loss!r}")
        scale = real_numbers(f_scale, "f_scale must be a number")
        if scale.ndim or not (is_traced(scale) or 0 < scale < np.inf):
            raise ValueError(f"f_scale must be one positive number, not {f_scale!r}")
        self.parameters, self._sigma = parameters, sigma
        self._scale = scale if is_traced(scale) else float(scale)
        self._loss = _of_rows(loss) if callable(loss) else LOSSES[loss]
        self._weights: Any = None
        """One over each sigma, or the inverse of a covariance matrix's Cholesky factor."""
        self._is_masked: np.ndarray | None = None
        """Which of the function's numbers are left out, if any are."""

    def flat(self, returned: Any, points: AnyArray) -> AnyArray | None:
        """Masked residuals are left out. One masked only at some points has no value there."""
        leaves, lead = jax.tree.leaves(returned), points.shape[:-1]
        if self._is_masked is None and not any(map(np.ma.is_masked, leaves)):
            return super().flat(returned, points)
        masks = [
            np.ma.getmaskarray(each).reshape(*lead, -1)
            for each in leaves
            if np.ndim(each) >= len(lead)
        ]
        is_masked = np.asarray(np.atleast_2d(np.concatenate(masks, axis=-1)).all(axis=0))
        if self.structure is None and is_masked.all():
            return None
        if self.structure is None:
            self._is_masked, self.left_out = is_masked, int(is_masked.sum())
        if (rows := super().flat(returned, points)) is None or self._is_masked is None:
            return rows
        if (self._is_masked & ~is_masked).any():
            raise ShapeError(
                "Some residuals were masked at the first point and are not now, probably since the "
                "model had no value there. Give an x0 at which it has, or drop the masked data."
            )
        return rows[..., ~self._is_masked]

    def unpack(self, rows: AnyArray) -> Any:
        if self._is_masked is None:
            return super().unpack(rows)
        whole = np.ma.masked_all((*rows.shape[:-1], len(self._is_masked)), rows.dtype)
        whole[..., ~self._is_masked] = rows
        return super().unpack(whole)

    def check(self, count: int) -> None:
        if count < max(self.parameters, 1):
            raise ShapeError(
                f"The function gave {count} residual(s), fewer than its {self.parameters} free "
                "parameters, which they cannot determine. Return the residuals themselves and not "
                "their sum, or use udejax.minimize."
            )
        if not (self._sigma is None or is_traced(self._sigma)):
            self._weights = self._read_sigma(count)

    def weighted(self, rows: AnyArray) -> AnyArray:
        if self._sigma is None:
            return rows
        # What is computed from a traced sigma belongs to one trace, and cannot be kept.
        weights = self._read_sigma(self.count) if is_traced(self._sigma) else self._weights
        weights = weights.astype(rows.dtype)
        if weights.ndim == 1:
            return rows * weights
        if is_traced(rows, weights):
            return jax.numpy.matmul(rows, weights.T, precision="highest")
        return rows @ weights.T

    def searched(self, rows: AnyArray) -> Any:
        return self.bent(self.weighted(rows))[0]

    def bent(self, weighted: AnyArray) -> tuple[Any, Any]:
        """The signed root of each residual's loss, and its derivative."""
        if self._loss is None:
            return weighted, 1
        xp = array_module(weighted, self._scale)
        with np.errstate(all="ignore"):
            z = (weighted / self._scale) ** 2
            rho, slope, _ = self._loss(z, xp)
            # An infinite residual is no fit, though some losses have a limit.
            ratio = xp.sqrt(xp.where(rho > 0, rho / z, xp.where(z < np.inf, slope, np.nan)))
            return weighted * ratio, slope / ratio

    def influence(self, weighted: AnyArray, parameters: Any) -> tuple[Any, Any]:
        """Half the first and second derivatives of each residual's loss, for Huber's formula."""
        xp, loss = array_module(weighted, self._scale), self._loss
        if loss is None:
            return weighted, xp.ones_like(weighted)

        def slopes(r: Any) -> Any:
            return r * loss((r / self._scale) ** 2, xp)[1]

        z = (weighted / self._scale) ** 2
        _, slope, bend = loss(z, xp)
        # With a small scale the loss bends at only a few residuals, mostly those that the fit has
        # brought to 0. A chord as wide as a density estimate's window then serves, without those.
        width = 3 * xp.median(abs(weighted)) * len(weighted) ** (-1 / 3)
        chords = (slopes(weighted + width) - slopes(weighted - width)) / (2 * width)
        chords = (chords.sum() - parameters * chords.max()) / (
            len(chords) - parameters
        ) + 0 * chords
        return slopes(weighted), xp.where(width > self._scale, chords, slope + 2 * z * bend)

    def objective(self, rows: AnyArray) -> Any:
        with np.errstate(all="ignore"):
            squares = self.searched(rows) ** 2
            if not is_traced(squares) or (count := squares.shape[-1]) <= _BLOCK:
                return squares.sum(axis=-1)
        # Added one by one in float32, a million squares would keep only four digits.
        whole = count - count % _BLOCK
        blocks = squares[..., :whole].reshape(*squares.shape[:-1], -1, _BLOCK).sum(axis=-1)
        return blocks.sum(axis=-1) + squares[..., whole:].sum(axis=-1)

    def _read_sigma(self, count: int) -> AnyArray:
        sigma, xp, count = self._sigma, array_module(self._sigma), count + self.left_out
        kept: Any = slice(None) if self._is_masked is None else ~self._is_masked
        is_tree = isinstance(sigma, dict | tuple) and len(self.shapes) > 1
        is_by_name = len(self.shapes) > 1 and "{" in str(self.structure)
        if is_by_name and not is_tree and np.size(sigma) > 1:
            raise ShapeError(
                "The residuals are in a dict, so sigma must be one number or such a dict"
            )
        try:
            leaves = self.structure.flatten_up_to(sigma) if is_tree else [sigma]
            arrays = [1.0 * real_numbers(each, "sigma must be real numbers") for each in leaves]
            if not is_tree and arrays[0].shape == (count, count) and count > 1:
                return _whitening(arrays[0][kept][:, kept])
            is_flat = not is_tree and (len(self.shapes) > 1 or arrays[0].shape == (count,))
            pairs = zip(arrays, [(count,)] if is_flat else self.shapes, strict=True)
            flat = xp.concatenate([xp.broadcast_to(a, shape).ravel() for a, shape in pairs])[kept]
        except np.linalg.LinAlgError:
            raise ValueError(
                "sigma, as a matrix, must be symmetric and positive definite"
            ) from None
        except ValueError as error:
            raise ShapeError(f"sigma does not fit the {count} residuals: {error}") from None
        if not (is_traced(flat) or (flat > 0).all()):
            raise ValueError(f"sigma must be positive, not {flat[~(flat > 0)][0]}")
        return xp.where(flat > 0, 1 / flat, np.nan)


def _whitening(covariance: np.ndarray) -> np.ndarray:
    xp = array_module(covariance)
    if xp is np and not np.allclose(covariance, covariance.T, 1e-4, 1e-6 * covariance.max()):
        raise np.linalg.LinAlgError
    return xp.linalg.inv(xp.linalg.cholesky(covariance))


def _of_rows(loss: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    """A loss in SciPy's form takes one flat array, and gives three rows."""
    return lambda z, xp: xp.asarray(loss(z.ravel())).reshape(3, *z.shape)
