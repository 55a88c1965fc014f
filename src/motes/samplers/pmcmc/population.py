"""The base class for a user's own particle MCMC, whose chains may interact."""

import abc
from typing import Any, ClassVar, final

from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import options
from motes.engine.status import Status
from motes.mcmc.base import MoveInfo, Point, Target
from motes.mcmc.running import ChainState
from motes.priors.parameterisation import Position
from motes.samplers.base import InferenceProblem, optional_count
from motes.samplers.pmcmc.base import ChainRunner, ChainSampler
from motes.samplers.pmcmc.estimates import evaluate_posterior
from motes.samplers.pmcmc.initialisation import initialise


class PopulationMCMC(ChainSampler):
    """A method for `posterior` that moves all its chains together, on the unconstrained scale.

    A subclass gives `step`, and the fields `num_samples` and `num_chains`. It may have fields
    `num_warmup` and `thin`, as `PMMH` does. motes finds the starting points, and keeps the draws.
    """

    takes_panels: ClassVar[bool] = True
    num_warmup: ClassVar[Any] = None
    thin: ClassVar[Any] = 1

    def init(self, points: Point) -> PyTree:
        """The first tuning, as a pytree of arrays, given a point for each chain."""
        return None

    @abc.abstractmethod
    def step(
        self, keys: PRNGKeyArray, points: Point, target: Target, tuning: PyTree
    ) -> tuple[Point, MoveInfo]:
        """Move each chain once, given a key for each. The chains must stay independent draws.

        So a move that reads other chains must hold them still, as by moving two halves in turn.
        Several chains may start at one point.
        """

    def adapt(self, tuning: PyTree, points: Point, info: MoveInfo) -> PyTree:
        """The tuning after a step of the warm-up."""
        return tuning

    def runner(self, problem: InferenceProblem) -> ChainRunner:
        if not problem.parameterisation.names:
            raise ValueError(
                f"`prior` is empty, so {type(self).__name__} has nothing to move. Use PMMH()."
            )
        num_samples = options.whole_number(self.num_samples, "num_samples")
        num_chains = options.whole_number(self.num_chains, "num_chains")
        optional_count(self.num_warmup, "num_warmup", least=0)
        optional_count(self.thin, "thin")
        return _PopulationRunner(
            problem.call.key, num_samples, num_chains, problem, keeps_paths=False, method=self
        )

    def advice(self, problem: InferenceProblem) -> str:
        return "Use more particles, raise `num_samples`, or compare the draws with those of PMMH()."


@final
class _PopulationRunner(ChainRunner):
    method: PopulationMCMC

    def _evaluate(self, key: PRNGKeyArray, position: Position) -> Point:
        return evaluate_posterior(self.problem, key, position)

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
