"""`ushade-max` with one idea taken out at a time, for `udejax run --algorithm FILE:NAME`."""

import dataclasses
from typing import Any

from udejax import ushade_max
from udejax.algorithms.de.plus import DRIFTING
from udejax.algorithms.de.ushade_max import WIDE, Additions
from udejax.algorithms.wrappers.restarts import Restarts


def _with(**changes: Any) -> Restarts:
    return Restarts(dataclasses.replace(ushade_max().schedule, **changes))  # type: ignore[type-var]


no_failed_offspring = _with(additions=Additions(keeps_failed=0))
no_sparse_offspring = _with(additions=Additions(sparse=0))
no_early_shrinking = _with(additions=Additions(bend=0))
no_shorter_steps = _with(additions=Additions(shortening=0))
no_narrow_spread = _with(additions=Additions(narrowing=0))
no_redrawing = _with(additions=Additions(redraws=0))
no_wide_front = _with(odd=WIDE._replace(size=DRIFTING.size))

NAMES = [name for name in dir() if name.startswith("no_")]
