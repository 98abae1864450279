"""Unbounded Differential Evolution in JAX."""

from udejax import problems
from udejax.algorithms.paper import de, lshade, shade, ude, ushade
from udejax.optimize.bounds import Integer, LogScale
from udejax.optimize.checkpoint import CheckpointError
from udejax.optimize.finishing import CapacityWarning
from udejax.optimize.host import SlowPathWarning
from udejax.optimize.minimize import minimize
from udejax.optimize.result import Result

__version__ = "0.1.0"
