"""udejax behind SciPy's and Optuna's interfaces. docs/scipy.md and docs/optuna.md describe them."""

from typing import TYPE_CHECKING, Any

from udejax.compat.scipy_curve_fit import curve_fit
from udejax.compat.scipy_de import differential_evolution
from udejax.compat.scipy_minimize import scipy_method

if TYPE_CHECKING:
    from udejax.compat.optuna_sampler import OptunaSampler as OptunaSampler

# `OptunaSampler` is left out, so that `import *` works without Optuna.
__all__ = ["curve_fit", "differential_evolution", "scipy_method"]


def __getattr__(name: str) -> Any:
    if name != "OptunaSampler":
        raise AttributeError(f"module 'udejax.compat' has no attribute {name!r}")
    try:
        from udejax.compat.optuna_sampler import OptunaSampler
    except ModuleNotFoundError as error:
        error.add_note("OptunaSampler needs Optuna: pip install 'udejax[optuna]'")
        raise
    return OptunaSampler


def __dir__() -> list[str]:
    return [*__all__, "OptunaSampler"]
