"""Adaptive multilevel splitting (Cérou and Guyader 2007; Cérou, Del Moral, Furon and Guyader 2012).

For a score S, and levels L_1 < ... < L_K that end at the threshold:

    P(S >= L_K) = prod_k P(S >= L_k | S >= L_{k-1}),        L_0 = -inf

This is an SMC sampler whose potentials are indicators. Stage k does the following:

    L_k   = just above the (1 - survival) quantile of the scores, and at most the threshold
    w_k^i = 1{S(x^i) >= L_k},        Z_k = Z_{k-1} mean_i w_k^i
    resample, and move each particle by a kernel that leaves the law given S >= L_k invariant

The kernel is MCMC for a distribution, and that of `branches.py` for a process. Z_K is the estimate.
It uses the fraction that did survive each stage, which differs from `survival` if scores are tied.
"""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from motes.core import options
from motes.core.verbs import verb
from motes.distributions.base import Scalar
from motes.engine.status import CAUSES, Fault, Status
from motes.mcmc.base import LogDensity
from motes.mcmc.metropolis import RandomWalk
from motes.numerics.keys import as_key
from motes.rare.branches import Branching
from motes.rare.processes import NEVER_STOPPED, Process, checked_horizon
from motes.rare.results import Probability, report
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, is_traced
from motes.runtime.watch import Watch
from motes.tempering.schedules import Thresholds, checked_fraction
from motes.tempering.smc_sampler import SMCSampler, SMCState
from motes.tempering.static import StaticProblem


class _FloatScore(eqx.Module):
    """A score converted to a float, so that it may also be an indicator."""

    score: Callable[..., Any]

    def __call__(self, x: Any) -> Scalar:
        return options.scalar(self.score(x), "score")


class _SplittingStatus(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.COLLAPSE: (
            "At stage {step} all particles have the same score, short of `threshold`, so the "
            "estimate is 0. The event may be impossible. If not, use more particles, or a score "
            "that rises in smaller steps towards it."
        ),
        Fault.INITIAL: "The first draws from `source` hold NaN or +inf. " + CAUSES,
        Fault.TRANSITION: "The process's `transition` gave NaN or +inf at stage {step}. " + CAUSES,
        Fault.OBSERVATION: "`score` gave NaN at stage {step}. " + CAUSES,
        Fault.UNFINISHED: (
            "Splitting stopped at stage {step}, short of `threshold`. If that is the last that "
            "`max_stages` allows, raise it, unless `stages.level` has levelled off."
        ),
        Fault.STUCK: (
            "Splitting cannot advance at stage {step}: all particles have the same value, to "
            "rounding, in some entry. `threshold` may be beyond the highest score, or the event "
            "too narrow for this precision: try float64."
        ),
    }


class _ProcessStatus(Status):
    wording: ClassVar[dict[Fault, str]] = _SplittingStatus.wording | {
        Fault.UNFINISHED: f"{_SplittingStatus.wording[Fault.UNFINISHED]} {NEVER_STOPPED}"
    }


@verb
def splitting(
    source: Any,
    score: Callable[..., Any],
    threshold: ArrayLike,
    *,
    num_steps: int | None = None,
    num_particles: int = 10_000,
    key: PRNGKeyArray,
    survival: float = 0.5,
    move: Any = None,
    num_moves: int | None = None,
    max_stages: int = 1000,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Probability:
    """The probability that a score reaches a threshold, as a product of moderate ones.

    Each stage keeps the best particles, and rejuvenates them given the level that they passed.
    Paths branch where they first reached it (Cérou and Guyader 2007), and plain values move by MCMC
    (Cérou et al. 2012). Choosing the levels from the cloud leaves a bias of order 1 / N. A
    probability p takes about log(p) / log(`survival`) stages.

    Args:
        source: A distribution, or a dict of them; or a `motes.rare.Process`, for the event that its
            score reaches the threshold at any step, before it stops or as it does.
        score: `score(x)` for a distribution, and `score(x, t)` for a process. It is best if states
            with the same score have about the same chance of the event.
        threshold: The event is `score >= threshold`.
        num_steps: Where a process ends if it has not stopped. By default it must stop.
        num_particles: N.
        key: A JAX random key.
        survival: The fraction of the particles to keep at each stage.
        move: For a distribution, a kernel from `motes.mcmc`; `RandomWalk()` by default.
        num_moves: MCMC steps for each particle at each stage. By default, as many as the cloud
            needs. Too few make the estimate too low, by more than `relative_error` shows.
        max_stages: The number of stages after which to give up.
        progress: Whether to show progress; by default, only in a terminal or a notebook.
        checkpoint: A file in which to keep the work so far. The same call carries on from it.
    """
    goal = _checked_threshold(threshold)
    if isinstance(source, Process):
        if move is not None or num_moves is not None:
            raise ValueError("A process is simulated, not moved. Drop `move` and `num_moves`.")
        score = options.function(score, "score", "x", "t")
        problem = Branching(source, score, goal, checked_horizon(source, num_steps))
    elif num_steps is not None:
        raise ValueError("`source` is no motes.rare.Process, so it has no steps. Drop `num_steps`.")
    else:
        score = options.function(score, "score", "x")
        # Proposals from a fitted law seldom reach the far tail, which is where each stage must go.
        move = RandomWalk() if move is None else move
        problem = StaticProblem(
            source, "source", LogDensity(_FloatScore(score), "score"), move, num_moves, False
        )
    sampler = SMCSampler(
        problem,
        Thresholds(goal, checked_fraction(survival, "survival")),
        as_key(key),
        options.whole_number(num_particles, "num_particles", least=2),
        options.whole_number(max_stages, "max_stages"),
        "log-probability",
    )
    arguments = dict(
        source=source, score=score, threshold=goal, num_steps=num_steps, key=sampler.key
    )
    arguments |= dict(num_particles=num_particles, survival=survival, max_stages=max_stages)
    arguments |= dict(move=move, num_moves=num_moves)
    with Watch("splitting", progress, checkpoint, arguments) as watch:
        final = sampler.run(sampler.init(), "splitting", watch)
        result = _probability(problem, final)
    if is_traced(result):
        return result
    report(result)
    if result.status.ok and isinstance(problem, StaticProblem):
        problem.warn_of_poor_moves(final)
    return dataclasses.replace(result, stages=final.stages.trimmed(final.num_stages))


def _checked_threshold(threshold: Any) -> Scalar:
    if not eqx.is_array_like(threshold) or np.ndim(threshold):
        raise TypeError(
            f"`threshold` must be one number, but is {threshold!r:.60}. Use jax.vmap for several."
        )
    goal = jnp.asarray(threshold, float)
    if (host := concrete(goal)) is not None and not np.isfinite(host):
        raise ValueError(f"`threshold` must be finite, but is {host}.")
    return goal


@filter_jit
def _probability(problem: StaticProblem | Branching, final: SMCState) -> Probability:
    status_type = _SplittingStatus if isinstance(problem, StaticProblem) else _ProcessStatus
    states = problem.values(final.run.belief.particles)
    return Probability.of(final.run, final.lineage, status_type, states, final.stages)
