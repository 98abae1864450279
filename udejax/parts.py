"""The parts that algorithms are made of, for composing your own. See docs/architecture.md."""

from udejax.algorithms.adapter import Trials
from udejax.algorithms.de.bounded import Bounded
from udejax.algorithms.de.evolution import Evolution
from udejax.algorithms.de.unbounded import Unbounded
from udejax.algorithms.protocol import (
    Algorithm,
    Evaluations,
    Info,
    Lineage,
    Needs,
    ProblemSpec,
    Proposal,
)
from udejax.algorithms.wrappers.restarts import OnStall, Restarts
from udejax.operators.adaptation import Controls, Fixed, SuccessHistory
from udejax.operators.draws import Draws
from udejax.operators.mutation import Mutation, Picks
from udejax.operators.selection import DiversityTournament, Tournament, Uniform
from udejax.population.buckets import Buckets
from udejax.population.individuals import Individuals
from udejax.population.ranked import Ranked
from udejax.support.pytree import part, static

__all__ = [
    "Algorithm",
    "Bounded",
    "Buckets",
    "Controls",
    "DiversityTournament",
    "Draws",
    "Evaluations",
    "Evolution",
    "Fixed",
    "Individuals",
    "Info",
    "Lineage",
    "Mutation",
    "Needs",
    "OnStall",
    "Picks",
    "ProblemSpec",
    "Proposal",
    "Ranked",
    "Restarts",
    "SuccessHistory",
    "Tournament",
    "Trials",
    "Unbounded",
    "Uniform",
    "part",
    "static",
]
