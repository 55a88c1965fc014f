"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

With p the prior and Z the filter's unbiased estimate of the likelihood p(y_{1:T} | θ), a chain
holds (θ, Z, x_{1:T}). `_PMMHRunner.moved` takes this step for each chain:

    1. θ' ~ q(. | θ)                          `IndependentMixture.proposals` in mcmc/mixtures.py
    2. Z' from a new filter run at θ'         `evaluate_posterior`, below
    3. x'_{1:T} drawn from that run           `evaluate_posterior`, by `path_drawer`
           p(θ') Z' q(θ | θ')
    4. r = ------------------                 `accept` in mcmc/base.py
           p(θ)  Z  q(θ' | θ)
    5. With probability min(1, r), move to    `accept`
       (θ', Z', x'_{1:T}). Otherwise stay, and keep Z: it is not estimated again.

The kernel (the user's `move`, if there is one) does line 1, reaches lines 2 and 3 through
`_PMMHRunner._target`, and then calls `accept`. Line 3 draws only x'_T unless paths are kept. With
an empty prior there is no line 1, and r = Z' / Z: that is particle independent Metropolis-Hastings.

Unlike the paper's, θ is on an unconstrained scale, so p includes a Jacobian (samplers/priors.py).
The chains find their own start (pmcmc/initialisation.py), and `_PMMHRunner.tuned` adapts q in the
warm-up only. With a `correlation`, line 2 reuses random numbers of Z (pmcmc/correlated.py).
"""

import contextlib
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from motes.core import laws, options
from motes.engine.status import Status
from motes.filters.particle.controlled import ControlledFilter
from motes.mcmc import positions
from motes.mcmc.base import Kernel, MoveInfo, Point, Target, accept
from motes.mcmc.gibbs import Gibbs
from motes.mcmc.mixtures import IndependentMixture, default_kernel
from motes.mcmc.running import ChainState, step_chains
from motes.mcmc.warmup import WarmupState
from motes.numerics.keys import Stream, derive, per_particle
from motes.runtime.sharding import sharded_map
from motes.runtime.tracing import select
from motes.samplers.base import (
    InferenceProblem,
    checked_move,
    first,
    log_joint,
    optional_count,
    plain_filter,
)
from motes.samplers.pmcmc import correlated
from motes.samplers.pmcmc.base import (
    HEAD_START,
    ChainRunner,
    ChainSampler,
    FilterEstimate,
    keeps_paths,
    last_of,
    only_path,
    optional_flag,
    path_drawer,
)
from motes.samplers.pmcmc.initialisation import initialise, replace_outliers
from motes.samplers.priors import Position

# After this fraction of the warm-up, the fitted Student t is good enough to propose from.
_FRACTION_BEFORE_FIT = 0.35


def evaluate_posterior(
    problem: InferenceProblem, key: PRNGKeyArray, position: Position, with_path: bool
) -> Point:
    """Run the filter once at θ, for log p(θ) + log Z and a draw of the last state or the path."""
    call, log_prior = problem.at(position, key), problem.parameterisation.log_density(position)
    if with_path:
        run, smoothed = path_drawer(call).marginals(call)
        last = last_of(path := only_path(smoothed.paths), call)
    else:
        run, path = call.run(), None
        last = first(run.belief.draw(derive(key, Stream.SAVED), 1))
    log_z, last = run.log_likelihood(), laws.cast(last, laws.any_state(call.model, call.timeline))
    return Point(
        position, log_joint(log_prior, log_z), FilterEstimate(log_z, run.status, last, path)
    )


@final
class PMMH(ChainSampler):
    """Metropolis-Hastings on the filter's estimate of the likelihood (Andrieu et al. 2010).

    A chain keeps the estimate with which its point was accepted, so the draws are exact for any
    filter with an unbiased likelihood, however few its particles. They mix well if the
    log-likelihood has a variance near 1, which `motes.tune` finds. An extended, unscented or
    ensemble Kalman filter gives its own approximation. Each step of each chain costs one filter.

    With an empty prior this is particle independent Metropolis-Hastings, which draws only paths.

    Args:
        num_samples: How many draws to keep from each chain.
        num_chains: How many chains. They run as one batch, and tune the proposal together.
        num_warmup: Steps in which to find the posterior and tune, which are discarded. By default
            200 for each number to infer, and from 600 to 20,000.
        thin: Steps for each draw that is kept.
        move: A kernel from `motes.mcmc`. The default mixes draws from a fitted Student t with an
            adaptive random walk. Both work on an unconstrained scale, as does any kernel that has
            no setting in the parameters' own units.
        correlation: The correlation between the errors of successive estimates. A high one needs
            far fewer particles (Deligiannidis, Doucet and Pitt 2018). Take about 1 - 1 / v, for a
            log-likelihood of variance v. A proposal keeps each row's random numbers with this
            probability (Tran et al. 2016), and the filter sorts its particles and resamples at
            every step. It gains most with a state of few entries.
        paths: Whether to draw the states too; by default, only if the prior is empty.
    """

    num_samples: int = eqx.field(static=True)
    num_chains: int = eqx.field(static=True)
    num_warmup: int | None = eqx.field(static=True)
    thin: int | None = eqx.field(static=True)
    move: Kernel | None
    correlation: float = eqx.field(static=True)
    paths: bool | None = eqx.field(static=True)

    def __init__(
        self,
        num_samples: int = 1000,
        num_chains: int = 4,
        *,
        num_warmup: int | None = None,
        thin: int = 1,
        move: Any = None,
        correlation: float = 0.0,
        paths: bool | None = None,
    ) -> None:
        self.num_samples = options.whole_number(num_samples, "num_samples")
        self.num_chains = options.whole_number(num_chains, "num_chains")
        self.num_warmup = optional_count(num_warmup, "num_warmup", least=0)
        self.thin, self.move = options.whole_number(thin, "thin"), checked_move(move)
        meaning = "at least 0 and below 1, as in 0.99"
        self.correlation = options.number(correlation, "correlation", meaning, high=1 - 1e-6)
        self.paths = optional_flag(paths, "paths")

    def transforms(self) -> bool:
        return self.move is None or not self.move.has_units()

    def runner(self, problem: InferenceProblem) -> ChainRunner:
        if self.correlation:
            plain_filter(problem.call.algorithm, "PMMH with a `correlation`", "ess_threshold")
        if self.correlation and isinstance(self.move, Gibbs):
            raise ValueError(
                "A `correlation` renews the random numbers once a step, and Gibbs makes several "
                "proposals in one. Drop one of them."
            )
        if self.move is not None and not problem.parameterisation.names:
            raise ValueError("`prior` is empty, so there is nothing to move. Drop `move`.")
        sizes, paths = (self.num_samples, self.num_chains), keeps_paths(self.paths, problem, False)
        return _PMMHRunner(problem.call.key, *sizes, problem, paths, self.move, self.correlation)

    def advice(self, problem: InferenceProblem) -> str:
        rest = "raise `num_warmup` and `num_samples`, or use SMC2() if there may be several modes."
        if not problem.call.algorithm.is_random:
            return f"Leave the steps to be tuned, {rest}"
        call, remedies = problem.call, ["more particles (motes.tune finds how many)"]
        with contextlib.suppress(TypeError, ValueError):
            plain_filter(call.algorithm, "", "ess_threshold")
            if not self.correlation and not isinstance(self.move, Gibbs):
                remedies.append("PMMH(correlation=0.9)")
        is_controlled = isinstance(call.algorithm, ControlledFilter)
        if not (is_controlled or self.correlation) and ControlledFilter.serves(*call[:2]):
            remedies.append("ControlledFilter()")
        return (
            f"A chain gets stuck when the log-likelihood is noisy: use {', or '.join(remedies)}. "
            f"Otherwise {rest}"
        )


@final
class _PMMHRunner(ChainRunner):
    move: Kernel | None
    correlation: float

    def _evaluate(self, key: PRNGKeyArray, position: Position, before: Point | None) -> Point:
        """The point at θ', from one filter run. A correlated run reuses seeds of `before`."""
        problem, call = self.problem, self.problem.call
        if not self.correlation:
            return evaluate_posterior(problem, key, position, self.keeps_paths)
        if before is None:
            seeds = correlated.fresh_seeds(key, call.timeline)
        else:
            seeds = correlated.refreshed(key, before.extra.seeds, call.timeline, self.correlation)
        algorithm = correlated.Correlated(plain_filter(call.algorithm, "PMMH"), seeds)
        point = evaluate_posterior(
            problem.using(algorithm=algorithm), key, position, self.keeps_paths
        )
        return point._replace(extra=point.extra._replace(seeds=seeds))

    def _target(self, before: Point) -> Target:
        """The estimated log-posterior, for a proposal from the point `before`."""

        def log_posterior(key: PRNGKeyArray, position: Position) -> tuple[Array, Any]:
            point = self._evaluate(key, position, before)
            return point.log_density, point.extra

        return Target(log_posterior, self.problem.call.algorithm.is_random)

    def _kernel(self, position: Position, trusts_fit: Array) -> Kernel:
        return self.move or default_kernel(position, IndependentMixture(trusts_fit))

    def starting_points(self, num_initial_steps: Array) -> tuple[Point, WarmupState | None, Status]:
        parameterisation = self.problem.parameterisation
        points, scales, status = initialise(
            self.problem,
            lambda key, position: self._evaluate(key, position, None),
            self.key,
            self.num_chains,
            num_initial_steps,
        )
        if not parameterisation.names:
            return points, None, status
        kernel = self._kernel(parameterisation.origin(), jnp.array(False))

        def prepared(key: PRNGKeyArray, point: Point) -> Point:
            kernel.check(point.position, self._target(point))
            return kernel.prepared(key, point, self._target(point))

        keys = per_particle(derive(self.key, Stream.INITIAL), self.num_chains)
        tuning = WarmupState.at(*positions.by_chain(points.position), kernel.num_adapted(), scales)
        return jax.vmap(prepared)(keys, points), tuning, status

    def moved(self, keys: PRNGKeyArray, state: ChainState) -> tuple[Point, MoveInfo]:
        def independent_step(key: PRNGKeyArray, point: Point) -> tuple[Point, MoveInfo]:
            return accept(key, point, self._target(point).at(key, point.position), 0)

        if state.tuning is None:  # The prior is empty.
            return sharded_map(independent_step)(keys, state.points)
        # With no warm-up at all there is no fit.
        trusts_fit = (state.step >= _FRACTION_BEFORE_FIT * state.num_warmup) & (
            state.tuning.moves > 0
        )
        kernel = self._kernel(self.problem.parameterisation.origin(), trusts_fit)
        return step_chains(kernel, self._target, keys, state, self.problem.call.lanes)

    def tuned(self, before: ChainState, after: ChainState, reports: MoveInfo) -> ChainState:
        if before.tuning is None:
            return after
        # Once, early in the warm-up, chains far below the best restart from it.
        points = select(
            before.step == before.num_warmup // 5, replace_outliers(after.points), after.points
        )
        values, is_integer = positions.by_chain(points.position)
        steps = before.step + HEAD_START, before.num_warmup + HEAD_START
        return after._replace(
            points=points, tuning=before.tuning.after(values, reports, is_integer, *steps)
        )
