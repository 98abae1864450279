"""The type of arrays in code that runs both in a trace and on the host."""

import numpy as np
from jax import Array

AnyArray = Array | np.ndarray
"""JAX's or NumPy's. On the host, one without axes may be a NumPy scalar."""
