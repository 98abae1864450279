"""What sets one front door apart from the others. The defaults are those of `minimize`."""

from typing import Any

from udejax.engine.stopping import Limits, Stop
from udejax.objective.choice import Objective
from udejax.objective.outputs import Outputs
from udejax.objective.space import Space
from udejax.objective.task import Task
from udejax.optimize.result import Result
from udejax.optimize.search import Search


class FrontDoor:
    """One serves one call. Its methods stand in the order in which the call first needs them."""

    name = "minimize"
    has_own_search = False
    """Whether `usual_algorithm` is the only one, and so holds for runs that are resumed too."""
    arrays: Any = ()
    """Its own arguments, if they may be traced."""

    def outputs(self, space: Space) -> Outputs | None:
        """How to read a function that returns many numbers."""
        return None

    def usual_budget(self, task: Task) -> int:
        return 10_000 * task.layout.dim

    def usual_algorithm(self, task: Task, space: Space, inline: bool) -> Any:
        """None for the package's default."""
        return None

    def own_limits(self, limits: Limits, task: Task) -> Limits:
        """For a call that gives neither a budget nor a target."""
        return limits

    def last_evaluations(self, objective: Objective, budget: int) -> int:
        """How many of the `budget` the search is to leave for `finish`."""
        return 0

    def finish(self, search: Search, limits: Limits, stop: Stop) -> None:
        """After the search and any polish, while the workers and files are still open."""

    def result(self, search: Search, result: Result, limits: Limits) -> Any:
        return result
