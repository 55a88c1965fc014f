"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

With p the prior and Z the filter's unbiased estimate of the likelihood p(y_{1:T} | θ), a chain
holds (θ, Z, x_{1:T}). `_PMMHRunner.moved` takes this step for each chain:

    1. θ' ~ q(. | θ)                          `IndependentMixture.proposals` in mcmc/mixtures.py
    2. Z' from a new filter run at θ'         `evaluate_posterior` in pmcmc/estimates.py
    3. x'_{1:T} drawn from that run           `evaluate_posterior`, by `path_drawer`
           p(θ') Z' q(θ | θ')
    4. r = ------------------                 `accept` in mcmc/base.py
           p(θ)  Z  q(θ' | θ)
    5. With probability min(1, r), move to    `accept`
       (θ', Z', x'_{1:T}). Otherwise stay, and keep Z: it is not estimated again.

The kernel (the user's `move`, if there is one) does line 1, reaches lines 2 and 3 through
`_PMMHRunner._target`, and then calls `accept`. Line 3 draws only x'_T unless paths are kept. With
an empty prior there is no line 1, and r = Z' / Z: that is particle independent Metropolis-Hastings.

Unlike the paper's, θ is on an unconstrained scale, so p includes a Jacobian (priors/scales.py).
The chains find their own start (pmcmc/initialisation.py), and `_PMMHRunner.tuned` adapts q in the
warm-up only. With a `correlation`, line 2 reuses random numbers of Z (pmcmc/correlated.py).

In particle MALA (Nemeth, Sherlock and Fearnhead 2016) the chain also holds S, the estimate of the
score from the run that gave Z. Line 1 drifts along S, and q(θ | θ') in line 4 along S'. A quick fit
gives many parameters their start and their q, and pilot runs choose N (pmcmc/pilot.py).
"""

import contextlib
import dataclasses
import functools
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from motes.core import options
from motes.engine.status import Status
from motes.filters.particle.controlled import ControlledFilter
from motes.filters.particle.particle_filter import ParticleFilter
from motes.mcmc import positions
from motes.mcmc.base import Kernel, MoveInfo, Point, Target, accept
from motes.mcmc.gibbs import Gibbs
from motes.mcmc.metropolis import MALA
from motes.mcmc.mixtures import IndependentMixture, default_kernel
from motes.mcmc.running import ChainState, step_chains
from motes.mcmc.warmup import WarmupState
from motes.numerics.keys import Stream, derive, per_particle
from motes.priors.parameterisation import Position
from motes.runtime.sharding import sharded_map
from motes.runtime.tracing import concrete, is_traced, select
from motes.runtime.watch import Watch
from motes.samplers.base import (
    InferenceProblem,
    checked_move,
    optional_count,
    plain_filter,
)
from motes.samplers.pmcmc import correlated, pilot
from motes.samplers.pmcmc.base import (
    HEAD_START,
    ChainRunner,
    ChainSampler,
    keeps_paths,
    optional_flag,
)
from motes.samplers.pmcmc.estimates import Wanted, evaluate_posterior
from motes.samplers.pmcmc.initialisation import initialise, replace_outliers
from motes.samplers.results import ChainPosterior

# After this fraction of the warm-up, the fitted Student t is good enough to propose from.
_FRACTION_BEFORE_FIT = 0.35
# Up to this many numbers, the warm-up finds a posterior sooner than a fit would compile.
_FEW = 5
# After a fit, the warm-up has this many steps for each number, and the fit's covariance has the
# weight of this many warm-ups.
_STEPS_AFTER_FIT, _WEIGHT_OF_FIT = 25, 2
# The default takes one more step between draws for each so many numbers to infer.
_ENTRIES_PER_STEP, _ENTRIES_PER_LANGEVIN_STEP, _MOST_THIN = 8, 16, 4
_CHOSEN = "PMMH after a pilot"
"""The stage of a checkpoint whose chains have a start or a filter that a pilot chose."""


@final
class PMMH(ChainSampler):
    """Metropolis-Hastings on the filter's estimate of the likelihood (Andrieu et al. 2010).

    A chain keeps the estimate with which its point was accepted, so the draws are exact for any
    filter with an unbiased likelihood, however few its particles. They mix well if the
    log-likelihood has a variance near 1, which `motes.tune` finds. An extended, unscented or
    ensemble Kalman filter gives its own approximation. Each step of each chain costs one filter.

    With more than five numbers to infer, the chains start from a quick fit and its covariance, and
    the default move is particle MALA if the filter's score is precise enough. Under `jit` or `vmap`
    there is no such pilot, and the default filter has 1,000 particles.

    With an empty prior this is particle independent Metropolis-Hastings, which draws only paths.

    Args:
        num_samples: How many draws to keep from each chain.
        num_chains: How many chains. They run as one batch, and tune the proposal together.
        num_warmup: Steps in which to find the posterior and tune, which are discarded. By default
            200 for each number to infer, and from 600 to 20,000; after a quick fit, 25 for each.
        thin: Steps for each draw that is kept.
        move: A kernel from `motes.mcmc`. `MALA()` gives particle MALA. Otherwise the default
            mixes draws from a fitted Student t with an adaptive random walk. A kernel works on an
            unconstrained scale, unless it has a setting in the parameters' own units.
        correlation: The correlation between the errors of successive estimates. A high one needs
            far fewer particles (Deligiannidis, Doucet and Pitt 2018). Take about 1 - 1 / v, for a
            log-likelihood of variance v. A proposal keeps each row's random numbers with this
            probability (Tran et al. 2016), and the filter sorts its particles and resamples at
            every step. It gains most with a state of few entries.
        paths: Whether to draw the states too; by default, only if the prior is empty.
    """

    takes_panels: ClassVar[bool] = True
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

    def run(
        self, problem: InferenceProblem, state: ChainState | None, watch: Watch
    ) -> ChainPosterior:
        # The best size for a correlated chain is not that for a variance of 1.
        problem = problem._replace(chooses_size=problem.chooses_size and not self.correlation)
        runner, stage, noise = self.runner(problem), "PMMH", None
        if state is not None:
            if self.move is None and state.points.gradient is not None:
                runner = dataclasses.replace(runner, move=MALA())
            chains = self.resumed(runner, state)
            chains = chains._replace(thin=state.thin) if problem.chooses_thin else chains
        elif watch.stored_keys() == [stage] or not self._has_pilot(problem):
            chains = self.started(runner)
        else:
            (runner, chains, noise), stage = self._piloted(runner, watch), _CHOSEN
        chains = runner.run(chains, stage, watch, label="PMMH")
        result = self.finished(runner, chains)
        if noise is not None and problem.chooses_size:
            result = dataclasses.replace(result, _num_particles=noise.num_particles)
        is_langevin = isinstance(runner.move, MALA) and runner.problem.call.algorithm.is_random
        return dataclasses.replace(result, _method="Particle MALA") if is_langevin else result

    def _has_pilot(self, problem: InferenceProblem) -> bool:
        size = problem.parameterisation.size()
        is_open = size > _FEW or problem.chooses_size
        return is_open and size > 0 and not is_traced((self, problem, jnp.zeros(())))

    def _piloted(
        self, runner: "_PMMHRunner", watch: Watch
    ) -> tuple["_PMMHRunner", ChainState, pilot.Noise | None]:
        """The runner and the chains with the pilot's choices, and what it measured."""
        problem = runner.problem
        laplace = pilot.laplace(problem, watch) if problem.parameterisation.size() > _FEW else None
        if laplace is not None:
            points = pilot.scattered(laplace, problem.call.key)
            noise = pilot.measured(problem, points, None if self.move else laplace.root)
            move = MALA() if noise.has_useful_score and not self.correlation else self.move
            runner = dataclasses.replace(runner.resized(noise), move=move, laplace=laplace)
            chains = self.started(runner)
            if problem.chooses_thin:
                per_step = _ENTRIES_PER_LANGEVIN_STEP if move is not None else _ENTRIES_PER_STEP
                thin = min(-(-len(laplace.mean) // per_step), _MOST_THIN)
                chains = chains._replace(thin=jnp.int32(thin))
            return runner, chains, noise
        chains = self.started(runner)
        if not problem.chooses_size or not concrete(chains.status.ok):
            return runner, chains, None
        noise = pilot.measured(problem, positions.by_chain(chains.points.position)[0], None)
        return runner.resized(noise), chains, noise

    def runner(self, problem: InferenceProblem) -> "_PMMHRunner":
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
        if problem.parameterisation.hyperparameters and not problem.parameterisation.derived:
            rest += (
                " A hierarchy whose spread may be small mixes better in its non-centred form: give "
                "`z` a standard normal prior, and the parameter Dirac(centre + spread * z)."
            )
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
    laplace: pilot.Laplace | None = None

    def resized(self, noise: pilot.Noise) -> "_PMMHRunner":
        if not self.problem.chooses_size:
            return self
        problem = self.problem.using(algorithm=ParticleFilter(noise.num_particles))
        return dataclasses.replace(self, problem=problem)

    def initial_steps(self, num_warmup: Array) -> Array:
        return super().initial_steps(num_warmup) if self.laplace is None else jnp.int32(0)

    def default_warmup(self) -> int:
        if self.laplace is None:
            return super().default_warmup()
        return min(max(_STEPS_AFTER_FIT * len(self.laplace.mean), 300), 2000)

    def _evaluate(
        self, key: PRNGKeyArray, position: Position, before: Point | None, score: bool = False
    ) -> Point:
        """The point at θ', from one filter run. A correlated run reuses seeds of `before`."""
        problem, seeds = self.problem, None
        if self.correlation and before is not None:
            seeds = correlated.refreshed(key, before.extra.seeds, self.correlation)
        elif self.correlation:
            rows = problem.call.timeline.data if problem.panel is None else problem.panel.stack
            *series, length = jax.tree.leaves(rows.observations)[0].shape[: 1 + bool(problem.panel)]
            seeds = correlated.fresh_seeds(key, (*series, length + 1))
        return evaluate_posterior(problem, key, position, Wanted(self.keeps_paths, score), seeds)

    def _target(self, before: Point) -> Target:
        """The estimated log-posterior, for a proposal from the point `before`."""

        def log_posterior(key: PRNGKeyArray, position: Position) -> tuple[Array, Any]:
            point = self._evaluate(key, position, before)
            return point.log_density, point.extra

        algorithm = self.problem.call.algorithm
        with_score = functools.partial(self._evaluate, before=before, score=True)
        with_gradient = with_score if algorithm.has_particles else None
        return Target(log_posterior, algorithm.is_random, with_gradient=with_gradient)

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
            self.laplace,
        )
        if not parameterisation.names:
            return points, None, status
        kernel = self._kernel(parameterisation.origin(), jnp.array(False))

        def prepared(key: PRNGKeyArray, point: Point) -> Point:
            kernel.check(point.position, self._target(point))
            return kernel.prepared(key, point, self._target(point))

        keys = per_particle(derive(self.key, Stream.INITIAL), self.num_chains)
        tuning = WarmupState.at(*positions.by_chain(points.position), kernel.num_adapted(), scales)
        tuning = tuning if self.laplace is None else tuning.knowing(*self.laplace)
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
        head_start = 0 if self.laplace is None else _WEIGHT_OF_FIT * before.num_warmup
        tuning = before.tuning.after(values, reports, is_integer, *steps, head_start)
        return after._replace(points=points, tuning=tuning)
