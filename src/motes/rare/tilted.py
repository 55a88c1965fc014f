"""Rare events by exponential tilting with resampling (Del Moral and Garnier 2005).

With V_t the tilt, A the event and τ the stopping time or the horizon, run SMC on the process with

    G_0 = exp V_0(x_0),        G_t = exp(V_t(x_t) - V_{t-1}(x_{t-1}))

The potentials multiply to exp V_τ(x_τ), which one last reweighting divides out:

    P(x_τ in A) ≈ Z sum_i W^i 1{x_τ^i in A} exp(-V_τ(x_τ^i))

Here Z is the SMC estimate of the normalising constant. Unlike in the paper, resampling is adaptive,
and paths may stop at random times: one that stops outside A gets a weight of 0 at once. If the
process has a proposal q, then G_t gains the factor f / q.
"""

from collections.abc import Callable
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from motes import accelerator
from motes.core import options
from motes.core.verbs import verb
from motes.distributions.base import Scalar
from motes.engine import feynman_kac as engine
from motes.engine.feynman_kac import Move
from motes.engine.status import CAUSES, Fault, Status, fault_if
from motes.filters.particle.base import checked_resampler
from motes.filters.particle.particle_filter import checked_trigger
from motes.numerics.keys import as_key
from motes.rare.processes import MOST_STEPS, NEVER_STOPPED, Process, checked_horizon
from motes.rare.results import Probability, report
from motes.resamplers.base import Resampler
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import refuse_derivatives
from motes.sequential import models
from motes.sequential.models import FeynmanKac, Time
from motes.sequential.running import IGNORES_RESAMPLING
from motes.sequential.steps import RUNNING, FeynmanKacState, FeynmanKacStepper, StoppedState


class _TiltingStatus(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.COLLAPSE: (
            "No particle reached the event, so the estimate is 0. Tilt so that the event is "
            "typical, use more particles, or try motes.rare.splitting."
        ),
        Fault.OBSERVATION: "`tilt` gave NaN or +inf at step {step}. " + CAUSES,
        Fault.UNFINISHED: "The run did not finish. " + NEVER_STOPPED,
    }


@final
class _Tilted(FeynmanKac):
    """The Feynman-Kac model whose potentials up to time t multiply to exp V_t(x_t)."""

    process: Process
    event: Any
    tilt: Any

    def initial(self) -> Any:
        return self.process.initial()

    def transition(self, x: PyTree, t: Time) -> Any:
        return self.process.transition(x, t)

    def proposal(self, x: PyTree, t: Time) -> Any:
        return self.process.proposal(x, t)

    def stopped(self, x: PyTree, t: Time) -> ArrayLike | None:
        return self.process.stopped(x, t)

    def in_event(self, x: PyTree) -> Array:
        return models.as_boolean(self.event(x), "event")

    def log_tilt(self, x: PyTree, t: Time) -> Scalar:
        return jnp.zeros(()) if self.tilt is None else options.log_weight(self.tilt(x, t), "tilt")

    def _log_tilt_if_alive(self, x: PyTree, t: Time) -> Scalar:
        # A path that stops in the event keeps its tilt to the end, or resampling would discard it.
        stopped_outside = models.has_stopped(self, x, t) & ~self.in_event(x)
        return jnp.where(stopped_outside, -jnp.inf, self.log_tilt(x, t))

    def initial_log_potential(self, x: PyTree) -> Scalar:
        return self._log_tilt_if_alive(x, jnp.int32(0))

    def log_potential(self, x_prev: PyTree, x: PyTree, t: Time) -> Scalar:
        return self._log_tilt_if_alive(x, t) - self.log_tilt(x_prev, t - 1)


@final
class _Untilting(engine.BatchedFeynmanKac):
    """The last reweighting, by 1{x in A} exp(-V), which leaves the particles where they are."""

    tilted: _Tilted

    def move(self, keys: PRNGKeyArray, parents: StoppedState, row: Time) -> Move:
        def log_potential(particle: StoppedState) -> Scalar:
            x, t = particle.state, particle.stopping_time
            tilt = self.tilted.log_tilt(x, jnp.where(t == RUNNING, row, t))
            return jnp.where(self.tilted.in_event(x), -tilt, -jnp.inf)

        return Move(parents, jax.vmap(log_potential)(parents), jnp.ones(len(keys), bool))


@verb
def tilting(
    process: Process,
    event: Callable[..., Any],
    tilt: Callable[..., Any] | None = None,
    *,
    num_steps: int | None = None,
    num_particles: int = 10_000,
    key: PRNGKeyArray,
    ess_threshold: float = 0.5,
    resampler: Resampler | None = None,
) -> Probability:
    """The probability that a process ends in an event, without bias (Del Moral and Garnier 2005).

    Particles are weighted by exp(`tilt`), so resampling favours those on their way to the event,
    and the tilt is divided out at the end. That needs no densities. If the process has a `proposal`
    that heads the same way, as the tilted dynamics do (Siegmund 1976), the weights stay nearly
    equal and the error is much less. Costs O(N) a step.

    Args:
        process: A `motes.rare.Process`.
        event: `event(x)` says whether the last state is in the event.
        tilt: `tilt(x, t)` is one number, such as `theta * x`. The best is the logarithm of the
            chance of the event, given that x_t is `x`. Where it is `-inf` the event must be
            impossible. Without one, the particles are never resampled.
        num_steps: Where a process ends if it has not stopped. By default it must stop.
        num_particles: N.
        key: A JAX random key.
        ess_threshold: As in `ParticleFilter`, on the tilted weights.
        resampler: From `motes.resamplers`; `Systematic()` by default.
    """
    process = options.instance(process, Process, "process", "an instance of a motes.rare.Process")
    if tilt is None and (ess_threshold not in (0, 0.5) or resampler is not None):
        raise ValueError(
            "With no `tilt`, resampling would only undo the proposal, so there is none. Give "
            "`tilt`, or drop `ess_threshold` and `resampler`."
        )
    tilted = _Tilted(
        process,
        options.function(event, "event", "x"),
        None if tilt is None else options.function(tilt, "tilt", "x", "t"),
    )
    trigger = checked_trigger(0 if tilt is None else ess_threshold, None)
    result = _tilting(
        FeynmanKacStepper(tilted, as_key(key), checked_resampler(resampler), trigger),
        options.whole_number(num_particles, "num_particles"),
        checked_horizon(process, num_steps),
    )
    report(result)
    return result


@filter_jit
def _tilting(smc: FeynmanKacStepper, size: int, horizon: int | None) -> Probability:
    assert isinstance(smc.chain, _Tilted)
    last = MOST_STEPS if horizon is None else horizon

    def advance(carry: tuple[Time, FeynmanKacState]) -> tuple[Time, FeynmanKacState]:
        t = accelerator.row_of_loop(carry[0]) + 1
        return t, smc.step(carry[1], t)[0]

    start = jnp.int32(0), smc.first(size, size)[0]
    t, progress = accelerator.run(
        lambda: lax.while_loop(lambda carry: (carry[0] < last) & carry[1].goes_on(), advance, start)
    )
    is_cut_short = progress.goes_on() & (horizon is None)
    status = progress.run.status.after(fault_if(is_cut_short, Fault.UNFINISHED), t)
    progress = progress._replace(run=progress.run._replace(status=status))
    (run, lineage), _ = smc.weigh(progress, _Untilting(smc.chain), t)
    result = Probability.of(run, lineage, _TiltingStatus, run.belief.particles.state)
    return refuse_derivatives(result, IGNORES_RESAMPLING)
