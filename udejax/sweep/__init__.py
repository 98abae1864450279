"""Plan, run, store and resume many runs, locally or on Dask."""

from udejax.sweep.planning import plan
from udejax.sweep.running import run

__all__ = ["plan", "run"]
