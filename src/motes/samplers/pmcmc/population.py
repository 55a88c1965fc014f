"""The base class for a user's own particle MCMC, whose chains may interact."""

import abc
from typing import Any, ClassVar, final

from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import options
from motes.engine.status import Status
from motes.mcmc.base import MoveInfo, Point, Target
from motes.mcmc.running import ChainState
from motes.samplers.base import InferenceProblem
from motes.samplers.pmcmc.base import ChainRunner, ChainSampler, evaluate_posterior
from motes.samplers.pmcmc.initialisation import initialise
from motes.samplers.priors import Position


class PopulationMCMC(ChainSampler):
    """A method for `posterior` that moves all its chains together, on the unconstrained scale.

    A subclass gives `step`, and the fields `num_samples` and `num_chains`. It may have fields
    `num_warmup` and `thin`, as `PMMH` does. motes finds the starting points, and keeps the draws.
    """

    num_warmup: ClassVar[Any] = None
    thin: ClassVar[Any] = 1

    def init(self, points: Point) -> PyTree:
        """The first tuning, as a pytree of arrays, given a point for each chain."""
        return None

    @abc.abstractmethod
    def step(
        self, keys: PRNGKeyArray, points: Point, target: Target, tuning: PyTree
    ) -> tuple[Point, MoveInfo]:
        """Move each chain once, given a key for each, so that `target` stays the law of each."""

    def adapt(self, tuning: PyTree, points: Point, info: MoveInfo) -> PyTree:
        """The tuning after a step of the warm-up."""
        return tuning

    def runner(self, problem: InferenceProblem) -> ChainRunner:
        if not problem.parameterisation.names:
            raise ValueError(
                f"`prior` is empty, so {type(self).__name__} has nothing to move. Use PMMH()."
            )
        sizes = (
            options.whole_number(getattr(self, name), name)
            for name in ("num_samples", "num_chains")
        )
        return _PopulationRunner(problem.call.key, next(sizes), next(sizes), problem, False, self)

    def advice(self, problem: InferenceProblem) -> str:
        return "Use more particles, raise `num_samples`, or compare the draws with those of PMMH()."


@final
class _PopulationRunner(ChainRunner):
    method: PopulationMCMC

    def _evaluate(self, key: PRNGKeyArray, position: Position) -> Point:
        return evaluate_posterior(self.problem, key, position, False)

    def starting_points(self, num_initial_steps: Array) -> tuple[Point, PyTree, Status]:
        points, _, status = initialise(
            self.problem, self._evaluate, self.key, self.num_chains, num_initial_steps
        )
        return points, self.method.init(points), status

    def moved(self, keys: PRNGKeyArray, state: ChainState) -> tuple[Point, MoveInfo]:
        def log_posterior(key: PRNGKeyArray, position: Position) -> tuple[Array, PyTree]:
            point = self._evaluate(key, position)
            return point.log_density, point.extra

        target = Target(log_posterior, self.problem.call.algorithm.is_random)
        return self.method.step(keys, state.points, target, state.tuning)

    def tuned(self, before: ChainState, after: ChainState, reports: MoveInfo) -> ChainState:
        return after._replace(tuning=self.method.adapt(before.tuning, after.points, reports))
