"""SciPy's `differential_evolution`, run by udejax. docs/scipy.md lists the differences."""

from udejax.compat.scipy_de import differential_evolution

__all__ = ["differential_evolution"]
