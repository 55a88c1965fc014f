"""The verb `temper`: an SMC sampler with adaptive tempering (Del Moral, Doucet and Jasra 2006).

With p the prior and L the likelihood, the targets are π_λ ∝ p(θ) L(θ)^λ. From θ^i ~ p, λ = 0 and
Z = 1, each stage does this, until λ = 1:

    λ'  = the largest temperature up to 1 at which the w^i have an ESS of `ess_threshold` N
    w^i = L(θ^i)^(λ' - λ),    Z = Z mean_i w^i,    λ = λ'
    resample on w, and move each θ^i by MCMC steps that leave π_λ invariant

tempering/smc_sampler.py runs the stages. The evidence that is reported combines Z with a second
estimate, from samplers/bridge_sampling.py.
"""

import dataclasses
import os
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32, PRNGKeyArray

from motes.core import options
from motes.core.verbs import verb
from motes.distributions.base import mark_invalid
from motes.engine.status import CAUSES, Fault, Status, raise_or_warn
from motes.mcmc.base import LogDensity
from motes.numerics.keys import Stream, as_key, derive
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import is_traced
from motes.runtime.watch import Watch
from motes.samplers.bridge_sampling import combined_evidence
from motes.samplers.results import Posterior
from motes.tempering.schedules import AdaptiveTemperatures, checked_fraction
from motes.tempering.smc_sampler import SMCSampler, SMCState
from motes.tempering.static import StaticProblem


class _TemperStatus(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.COLLAPSE: (
            "`log_likelihood` is -inf at every draw from the prior, so the log-evidence is -inf. "
            "Check that the prior covers values that can explain the data, or raise "
            "`num_particles`."
        ),
        Fault.INITIAL: "`prior` gave NaN or +inf. " + CAUSES,
        Fault.OBSERVATION: (
            "`log_likelihood` gave NaN or +inf at a draw from the prior. Return -inf where a value "
            "is impossible, or give it a prior that keeps it in range. " + CAUSES
        ),
        Fault.UNFINISHED: (
            "Tempering stopped at stage {step}, the last that `max_stages` allows, short of a "
            "temperature of 1. If `temperatures` still rise, "
            "raise `max_stages`; if they level off, the likelihood may be unbounded."
        ),
        Fault.STUCK: (
            "Tempering cannot advance at stage {step}: all particles have the same value, to "
            "rounding, in some entry. The likelihood may be "
            "unbounded, or too sharp for this precision: rescale the values or use float64. "
            "Otherwise `move` accepts nothing: leave its step size to be tuned."
        ),
    }


@verb
def temper(
    prior: Any,
    log_likelihood: Any,
    *,
    num_particles: int = 2000,
    key: PRNGKeyArray,
    move: Any = None,
    num_moves: int | None = None,
    waste_free: bool = False,
    ess_threshold: float = 0.5,
    max_stages: int = 1000,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Posterior:
    """Sample a posterior and estimate its evidence, by raising the likelihood's power from 0 to 1.

    Each stage weighs, resamples and moves the particles (Del Moral, Doucet and Jasra 2006). The
    temperatures, the moves and their number are chosen from the cloud, which leaves a bias of order
    1 / N. Bridge sampling with a fitted normal then refines the evidence (Meng and Wong 1996).

    A run that cannot advance stops and warns. Its `status` says why, its samples and evidence are
    NaN, and `particles` holds the cloud that it had reached.

    Args:
        prior: A dict of distributions by name, or one distribution. Bounded values are moved on an
            unconstrained scale, unless `move` has a setting in their own units.
        log_likelihood: A function of one value like the prior's, which gives `-inf` where that is
            impossible; or a `motes.mcmc.PseudoMarginal`.
        num_particles: The number of particles, N.
        key: A JAX random key.
        move: A kernel from `motes.mcmc`, or a BlackJAX algorithm. The default needs no gradient.
        num_moves: Moves for each particle at each stage. By default, as many as the cloud needs.
        waste_free: Resample only a few particles, and keep every state of a long chain from each
            (Dau and Chopin 2022). A stage then costs N evaluations in all, so N should be larger.
            There are sqrt(N) / 2 chains, unless `num_moves` sets their length.
        ess_threshold: The effective sample size that each stage aims at, as a fraction of N.
        max_stages: The number of stages after which to give up.
        progress: Whether to show progress; by default, only in a terminal or a notebook.
        checkpoint: A file in which to keep the work so far. The same call carries on from it.

    Raises:
        ModelError: If the likelihood is NaN or `+inf` at a draw from the prior. At a proposal, that
            is rejected, counted and warned of. Under `jit` or `vmap`, see `status` and
            `num_failed`.
    """
    log_density = LogDensity(log_likelihood, "log_likelihood")
    problem = StaticProblem(prior, "prior", log_density, move, num_moves, waste_free)
    sampler = SMCSampler(
        problem,
        AdaptiveTemperatures(checked_fraction(ess_threshold, "ess_threshold")),
        as_key(key),
        options.whole_number(num_particles, "num_particles", least=2),
        options.whole_number(max_stages, "max_stages"),
    )
    given = dict(prior=prior, log_likelihood=log_likelihood, num_particles=num_particles)
    given |= dict(key=sampler.key, move=move, num_moves=num_moves, waste_free=waste_free)
    given |= dict(ess_threshold=ess_threshold, max_stages=max_stages)
    with Watch("temper", progress, checkpoint, given) as watch:
        state = sampler.run(sampler.init(), "temper", watch)
        result = _posterior(problem, state, sampler.key)
    if is_traced(result):
        return result
    raise_or_warn(result.status)
    if result.status.ok:
        problem.warn_of_poor_moves(state)
    return dataclasses.replace(result, stages=result.stages.trimmed(_num_valid_stages(state)))


def _num_valid_stages(state: SMCState) -> Int32[Array, ""]:
    """How many stages to report. A cloud with no spread would seem to reach any temperature."""
    status = state.run.status
    before = jnp.minimum(status.step, jnp.sum(state.stages.level < 1, dtype=jnp.int32))
    return jnp.where(status.kind == Fault.STUCK, before, state.num_stages)


@filter_jit
def _posterior(problem: StaticProblem, state: SMCState, key: PRNGKeyArray) -> Posterior:
    status, weighted = _TemperStatus.of(state.run.status), state.weighted
    evidence = combined_evidence(problem, state, derive(key, Stream.POINTS))
    samples = problem.values(state.run.belief.particles)
    valid = jnp.arange(len(state.stages.level)) < _num_valid_stages(state)
    return Posterior(
        samples=jax.tree.map(lambda leaf: mark_invalid(leaf[None], status.ok), samples),
        log_evidence=status.mask(evidence.value),
        log_evidence_error=jnp.where(status.ok, jnp.sqrt(evidence.variance), jnp.nan),
        particles=problem.values(weighted.particles),
        log_weights=weighted.weights.log_normalized(),
        stages=jax.tree.map(lambda rows: jnp.where(valid, rows, jnp.nan), state.stages),
        num_failed=state.failed,
        status=status,
        state=state,
    )
