"""A particle filter that tempers each observation (Godsill and Clapp 2001).

At time t the targets are π_λ ∝ p(x_{1:t} | y_{1:t-1}) g(y_t | x_t)^λ, for 0 < λ_1 < ... < λ_K = 1:

    stage 1:      x_t^i ~ f(. | x_{t-1}^i),           w^i = N W_{t-1}^i g(y_t | x_t^i)^λ_1
    stage k + 1:  resample, move by MCMC on π_{λ_k},  w^i = g(y_t | x_t^i)^(λ_{k+1} - λ_k)
    l_t = l_{t-1} + the sum over stages of log mean_i w^i

By default each temperature is the largest that keeps the ESS at a set fraction of N. The moves
change only the last L states (see `windows.py`). If y_t is missing, or x_t was drawn from a law
with no density, then λ_1 = 1.
"""

import itertools
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import any_observed
from motes.engine.feynman_kac import BatchedFeynmanKac, Selection
from motes.engine.scan import Run, StepResult
from motes.engine.status import Fault
from motes.engine.step import StepInfo, Trigger
from motes.engine.weights import Cloud
from motes.filters.particle import windows
from motes.filters.particle.base import FeynmanKacFilter, checked_resampler
from motes.mcmc.window import Window, as_window
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.proposals import Bootstrap
from motes.resamplers.base import Resampler
from motes.runtime.tracing import select
from motes.tempering.schedules import (
    AdaptiveTemperatures,
    FixedTemperatures,
    Schedule,
    checked_fraction,
)
from motes.tempering.stage import Rejuvenate, Rejuvenated, TemperingState, stage
from motes.triggers import ESS

_DEFAULT_ESS_THRESHOLD = 0.5
# After this many stages the temperature jumps to 1, which costs variance but nothing else.
_MOST_STAGES = 200


def _checked_temperatures(temperatures: Any) -> tuple[float, ...]:
    meaning = "two or more numbers that rise from above 0 to 1, as in (0.01, 0.1, 1)"
    items = temperatures if np.ndim(temperatures) == 1 else [temperatures]
    values = tuple(options.number(item, "temperatures", meaning, high=1) for item in items)
    if (
        len(values) < 2
        or values[-1] != 1
        or any(a >= b for a, b in itertools.pairwise((0, *values)))
    ):
        raise ValueError(f"`temperatures` must be {meaning}, but is {temperatures}.")
    return values


@final
class TemperedFilter(FeynmanKacFilter):
    """A filter that takes in each observation by degrees (Godsill and Clapp 2001).

    It draws from the transition, and raises the observation's density to a power that rises from 0
    to 1, resampling and moving the particles between stages. That serves an observation too sharp
    or too large for the bootstrap (Beskos, Crisan and Jasra 2014), in a model with no normal noise
    to guide. It needs a density for `transition`. A row costs O(N) for each move of each stage.

    Temperatures and moves that are chosen from the cloud bias the likelihood by a term of order
    1 / N. With `temperatures`, and a `Window` whose kernel and `num_moves` are given, it is
    unbiased. Its `ess` is that of a row's last stage.

    Args:
        num_particles: N.
        move: A kernel from `motes.mcmc`, or a `motes.mcmc.Window`. By default the last two states
            are moved, by the kernel that `motes.temper` uses.
        ess_threshold: The effective sample size that each stage aims for, as a fraction of N; by
            default 0.5.
        temperatures: Fixed powers, the same at every row, in place of `ess_threshold`.
        resampler: From `motes.resamplers`; `Systematic()` by default.
    """

    num_particles: int = eqx.field(static=True)
    move: Window
    schedule: Schedule
    resampler: Resampler
    trigger: Trigger = eqx.field(repr=False)

    def __init__(
        self,
        num_particles: int = 1000,
        *,
        move: Any = None,
        ess_threshold: float | None = None,
        temperatures: Sequence[float] | None = None,
        resampler: Resampler | None = None,
    ) -> None:
        self.num_particles = options.whole_number(num_particles, "num_particles", least=2)
        self.move = Window(length=2) if move is None else as_window(move)
        fraction = _DEFAULT_ESS_THRESHOLD if ess_threshold is None else ess_threshold
        self.schedule = AdaptiveTemperatures(checked_fraction(fraction, "ess_threshold"))
        if temperatures is not None:
            if ess_threshold is not None:
                raise ValueError(
                    "`temperatures` take the place of `ess_threshold`. Give only one of them."
                )
            self.schedule = FixedTemperatures(_checked_temperatures(temperatures))
        self.resampler, self.trigger = checked_resampler(resampler), ESS(1)

    @property
    def moves_states(self) -> bool:
        return True

    @property
    def keeps_parents(self) -> bool:
        return False

    @property
    def guides_initial(self) -> bool:
        return False

    @property
    def acts_at_gaps(self) -> bool:
        return False

    def require_genealogy(self) -> None:
        raise ValueError(
            "One run cannot show the variance of TemperedFilter, which resamples many times in a "
            "row. Use jax.vmap over several keys."
        )

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        start = super().init(model, timeline, key)
        cloud = windows.init_window(self.move, model, timeline, start.belief, "TemperedFilter")
        return start._replace(belief=cloud)

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        return Bootstrap().feynman_kac(model)

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> StepResult[Cloud, StepInfo]:
        kernel = self.feynman_kac(model, key, belief, row)

        def predict(keys: PRNGKeyArray, parents: windows.StateAndPast) -> Rejuvenated:
            move = kernel.move(keys, parents[0], row)
            past = belief.past.followed_by(row, parents[0])
            return Rejuvenated(
                move.particles, move.log_potentials, move.valid, move.error_source, past
            )

        def next_stage(
            old: TemperingState,
            rejuvenate: Rejuvenate[windows.Past],
            key: PRNGKeyArray,
            jumps: Array,
            resamples: bool = True,
        ) -> tuple[TemperingState, Array]:
            """The state after a stage, and the ancestors that the stage chose."""
            old = old._replace(run=old.run._replace(belief=windows.with_past(old.run.belief)))
            new, result, past = stage(
                old,
                self.schedule,
                rejuvenate,
                key,
                index=row.step.index,
                max_stages=_MOST_STAGES + 1,
                resampler=self.resampler,
                resamples=resamples,
                jumps=jumps,
            )
            run = new.run._replace(belief=result.belief._replace(past=past))
            return new._replace(run=run), result.detail.selection.ancestors

        def temper(carry: tuple[TemperingState, Array]) -> tuple[TemperingState, Array]:
            old, ancestors = carry

            def rejuvenate(keys: PRNGKeyArray, parents: windows.StateAndPast) -> Rejuvenated:
                past = old.run.belief.past
                moved = windows.move_window(self.move, model, keys, parents, past, power=old.level)
                log_g = laws.log_observations(model, moved.particles, row).astype(float)
                return Rejuvenated(moved.particles, log_g, moved.valid, Fault.MOVE, moved.past)

            stage_key = derive(key, Stream.STAGE, old.num_stages)
            new, chosen = next_stage(
                old, rejuvenate, stage_key, jumps=old.num_stages >= _MOST_STAGES
            )
            return new, take(ancestors, chosen)

        skips_tempering = ~(any_observed(row.y) & windows.can_move(model, row.step, row.moves))
        start = TemperingState(Run.of(belief), jnp.zeros(()), jnp.int32(0))
        (run, _, num_stages), ancestors = lax.while_loop(
            lambda carry: (carry[0].level < 1) & carry[0].run.status.ok,
            temper,
            next_stage(start, predict, key, resamples=False, jumps=skips_tempering),
        )
        cloud = run.belief
        parents = jax.tree.map(lambda leaf: leaf[:, -1], cloud.past.earlier)
        parents = select(row.moves, parents, cloud.particles)
        selection = Selection(parents, jnp.zeros(self.num_particles), ancestors)
        info = StepInfo(selection, belief.weights, num_stages > 1, None, cloud.weights)
        return StepResult(cloud, run.log_likelihood(), run.status.kind, info)
