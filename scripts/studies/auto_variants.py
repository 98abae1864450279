"""`auto` without its model and one more member, for `udejax run --algorithm FILE:NAME`."""

from udejax.algorithms.auto import AutoScheduler
from udejax.algorithms.wrappers.portfolio import Portfolio

no_coordinates = Portfolio(AutoScheduler(without=("coordinates",), skips_model=True))
no_cmaes = Portfolio(AutoScheduler(without=("cmaes",), skips_model=True))
no_evolution = Portfolio(AutoScheduler(without=("evolution",), skips_model=True))

NAMES = [name for name in dir() if name.startswith("no_")]
