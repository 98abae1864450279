"""A wrapper that undoes the logarithmic tails of open bounds, for an algorithm that needs no box.

A valley that is straight in the user's variables is bent in the tails, which slows Gauss-Newton.
"""

import dataclasses
from typing import Any

from jax import Array

from udejax.algorithms.protocol import Evaluations, Info, ProblemSpec, Proposal
from udejax.algorithms.wrappers.base import Wrapper
from udejax.operators.tails import Tails
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.support.pytree import part


def without_tails(spec: ProblemSpec) -> ProblemSpec:
    tails = spec.decoder.tails
    x0 = None if spec.x0 is None else tails.stretched(spec.x0)
    decoder = spec.decoder._replace(tails=None)
    return dataclasses.replace(spec, box=tails.stretched(spec.box.T).T, x0=x0, decoder=decoder)


@part
class Unstretched(Wrapper):
    tails: Tails

    def begin(self, key: Array, spec: ProblemSpec) -> Any:
        return self.inner.begin(key, without_tails(spec))

    def propose(self, state: Any, archive: FixedArchive | None) -> Proposal:
        proposal = self.inner.propose(state, None)
        return proposal._replace(x=self.tails.shrunk(proposal.x))

    def observe(self, state: Any, evaluations: Evaluations) -> Any:
        x, model = self.tails.stretched(evaluations.x), evaluations.linearization
        model = model and model._replace(jacobian=model.jacobian / self.tails.derivative(x[0]))
        return self.inner.observe(state, evaluations._replace(x=x, linearization=model))

    def receive(self, state: Any, incumbent: Incumbent) -> Any:
        return self.inner.receive(state, incumbent._replace(x=self.tails.stretched(incumbent.x)))

    def descend_from(self, state: Any, flag: Array, x: Array, slack: Array) -> Any:
        return super().descend_from(state, flag, self.tails.stretched(x), slack)

    def info(self, state: Any) -> Info:
        info = self.inner.info(state)
        ending, minima = info.ending, info.minima
        return info._replace(
            ending=ending and ending._replace(x=self.tails.shrunk(ending.x)),
            minima=minima and minima._replace(x=self.tails.shrunk(minima.x)),
        )
