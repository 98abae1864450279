"""One function of a suite, at one dimension, as a callable."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from udejax.backend import devices
from udejax.backend.barriers import computed


@dataclass(frozen=True, eq=False)
class Problem:
    """One benchmark function at one dimension, as `bbob` and the CEC functions return it.

    Call it on a point, or on an array with one point in each row. The values include the suite's
    bias, so the error of a point is its value less `optimum`. A plain call is in float64 on the
    CPU, and a traced one follows JAX's settings.

    Attributes:
        suite: The suite's name, such as "bbob" or "cec2014".
        function: The function's number in the suite.
        dim: The number of variables.
        optimum: The least value of the function.
        instance: The BBOB instance, or None in a CEC suite.
        bounds: A (lower, upper) pair for each variable, as `minimize` takes them.
        vectorized: Always true, which tells `minimize` that it takes many points at once.

    Example:
        >>> from udejax.problems import bbob
        >>> sphere = bbob(1, dim=2)
        >>> sphere
        Problem(suite='bbob', function=1, dim=2, optimum=79.48, instance=1)
        >>> sphere([[0, 0], [1, 1]]).round(2)
        array([80.88, 84.69])
    """

    suite: str
    function: int
    dim: int
    optimum: float
    _form: Callable[[Array, Any], Array] = field(repr=False)
    """Maps points as columns, and the `_placements`, to values without the bias."""
    _placements: Any = field(repr=False)
    instance: int | None = None
    _reach: float = field(default=100.0, repr=False)
    vectorized: ClassVar[bool] = True

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(-self._reach, self._reach)] * self.dim

    def __call__(self, x: ArrayLike) -> Any:
        if isinstance(x, jax.core.Tracer):
            return self._values(x)
        # Outside a trace the answer is in float64 and from the CPU, whatever JAX's settings.
        x, (cpu,) = np.asarray(x, np.float64), devices.host().devices
        with jax.enable_x64(True), jax.default_device(cpu), jax.ensure_compile_time_eval():
            if self.instance is None:
                return np.asarray(_compiled(self, x))[()]
            values = _compiled_for_instances(self._form, self._checked(x), self._placements)
            return np.asarray(values)[()] + self.optimum

    def _values(self, x: Array) -> Array:
        return values_of(self._form, self._checked(x), self._placements) + self.optimum

    def _checked(self, x: Any) -> Any:
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"{self} takes points of length {self.dim}, not shape {x.shape}")
        return x


def values_of(form: Callable[[Array, Any], Array], x: Array, placements: Any) -> Array:
    columns = computed(x.astype(jnp.result_type(x, 1.0)).reshape(-1, x.shape[-1]).T)
    return form(columns, placements).reshape(x.shape[:-1])


_compiled = jax.jit(Problem._values, static_argnums=0)
_compiled_for_instances = jax.jit(values_of, static_argnums=0)
