"""The bootstrap, guided and auxiliary particle filters, and the two-stage auxiliary filter.

The bootstrap filter (Gordon, Salmond and Smith 1993) has q = f. The look-ahead η^i, which is 1 if
there is none, approximates p(y_t | x_{t-1}^i) (Pitt and Shephard 1999). With a = a_t^i:

    a_t^i ~ Categorical(W_{t-1}^j η^j),    u^i = (sum_j W_{t-1}^j η^j) / η^a     resample
    x_t^i ~ q(. | x_{t-1}^a, y_t)                                                propagate
    w_t^i = u^i f(x_t^i | x_{t-1}^a) g(y_t | x_t^i) / q(x_t^i | x_{t-1}^a, y_t)  reweight
    l_t   = l_{t-1} + log mean_i w_t^i

Unlike in the papers, resampling is systematic by default, and adaptive: the trigger looks at the
first-stage weights W_{t-1} η. A step that does not resample has a_t^i = i and u^i = N W_{t-1}^i,
which keeps exp(l_t) unbiased. `TwoStageFilter` resamples at every step, and then once more on w_t.
"""

from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PRNGKeyArray

from motes.core import options
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.engine.feynman_kac import BatchedFeynmanKac
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.step import StepInfo, Trigger
from motes.engine.weights import Cloud, Weights
from motes.filters.particle import windows
from motes.filters.particle.base import FeynmanKacFilter, checked_resampler
from motes.filters.particle.resample_move import ResampleMove
from motes.lookaheads import PredictedMean
from motes.lookaheads.base import AuxiliaryFeynmanKac, Lookahead
from motes.mcmc.window import Window, as_window
from motes.numerics.keys import Stream, derive
from motes.proposals import Bootstrap
from motes.proposals.base import Proposal
from motes.resamplers.base import Resampler
from motes.triggers import ESS

_DEFAULT_ESS_THRESHOLD = 0.5


class GuidedFilter(FeynmanKacFilter):
    """A particle filter made of a proposal, and perhaps a look-ahead."""

    proposal: eqx.AbstractVar[Proposal]
    lookahead: eqx.AbstractVar[Lookahead | None]

    @property
    def is_replayable(self) -> bool:
        return self.proposal.is_replayable and not self.moves_states

    @property
    def guides_initial(self) -> bool:
        return self.proposal.guides_initial

    @property
    def acts_at_gaps(self) -> bool:
        return any(
            part.acts_at_gaps for part in (self.proposal, self.lookahead) if part is not None
        )

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        self.proposal.check(timeline)
        return super().init(model, timeline, key)

    def plan(self, model: Model, timeline: Timeline, key: PRNGKeyArray, belief: Cloud) -> Self:
        if self.lookahead is None:
            return self
        return eqx.tree_at(
            lambda algorithm: algorithm.lookahead, self, self.lookahead.planned(timeline)
        )

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        return self.looking_ahead(model, self.proposal.feynman_kac(model))

    def looking_ahead(self, model: Model, kernel: BatchedFeynmanKac) -> BatchedFeynmanKac:
        if self.lookahead is None:
            return kernel
        return AuxiliaryFeynmanKac(model, self.proposal, self.lookahead, kernel)


def checked_proposal(proposal: Proposal | None) -> Proposal:
    proposal = Bootstrap() if proposal is None else proposal
    return options.instance(proposal, Proposal, "proposal", "motes.proposals.Bootstrap()")


def checked_lookahead(lookahead: Lookahead | None) -> Lookahead | None:
    if lookahead is None:
        return None
    return options.instance(lookahead, Lookahead, "lookahead", "motes.lookaheads.Predictive()")


def checked_trigger(ess_threshold: float | None, trigger: Trigger | None) -> Trigger:
    if trigger is None:
        meaning = "a fraction of the particles from 0 to 1"
        given = _DEFAULT_ESS_THRESHOLD if ess_threshold is None else ess_threshold
        return ESS(options.number(given, "ess_threshold", meaning, high=1))
    if ess_threshold is not None:
        raise ValueError("`trigger` takes the place of `ess_threshold`. Give only one of them.")
    return options.instance(trigger, Trigger, "trigger", "motes.triggers.Entropy(0.5)")


@final
class ParticleFilter(GuidedFilter):
    """Sequential importance sampling with resampling. Costs O(N T) in time and O(N) in memory.

    The estimate of the likelihood is unbiased, so that of its logarithm is low by about half its
    variance.

    Args:
        num_particles: N.
        ess_threshold: Resample when the effective sample size falls below this fraction of N.
            By default it is 0.5; 1 resamples at every step, and 0 never.
        resampler: From `motes.resamplers`; `Systematic()` by default.
        proposal: From `motes.proposals`; `Bootstrap()` by default.
        lookahead: From `motes.lookaheads`, for an auxiliary filter.
        move: A kernel from `motes.mcmc`, to move the state after each resampling (Gilks and
            Berzuini 2001), or a `motes.mcmc.Window`, to move the last few. With a look-ahead they
            are moved ahead of every row. It needs a density for `transition`. What is tuned from
            the cloud biases the likelihood by a term of order 1 / N.
        trigger: From `motes.triggers`, in place of `ess_threshold`.
    """

    num_particles: int = eqx.field(static=True)
    trigger: Trigger
    resampler: Resampler
    proposal: Proposal
    lookahead: Lookahead | None
    move: Window | None

    def __init__(
        self,
        num_particles: int = 1000,
        *,
        ess_threshold: float | None = None,
        resampler: Resampler | None = None,
        proposal: Proposal | None = None,
        lookahead: Lookahead | None = None,
        move: Any = None,
        trigger: Trigger | None = None,
    ) -> None:
        self.num_particles = options.whole_number(num_particles, "num_particles")
        self.trigger = checked_trigger(ess_threshold, trigger)
        self.resampler = checked_resampler(resampler)
        self.proposal = checked_proposal(proposal)
        self.lookahead = checked_lookahead(lookahead)
        self.move = None if move is None else as_window(move)
        for name, given in (("lookahead", lookahead), ("move", move)):
            if given is not None and self.trigger.never_fires():
                raise ValueError(
                    f"`{name}` acts only on resampling, which this filter never does. Raise "
                    f"`ess_threshold`, or drop `{name}`."
                )

    @property
    def ess_threshold(self) -> float | None:
        """The fraction of N below which the ESS triggers resampling; None for another trigger."""
        return self.trigger.fraction if isinstance(self.trigger, ESS) else None

    @property
    def is_bootstrap(self) -> bool:
        return isinstance(self.proposal, Bootstrap) and self.lookahead is None and self.move is None

    @property
    def moves_states(self) -> bool:
        return self.move is not None

    @property
    def keeps_parents(self) -> bool:
        return self.move is None or self.move.length == 1

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        start = super().init(model, timeline, key)
        if self.move is None:
            return start
        return start._replace(
            belief=windows.init_window(self.move, model, timeline, start.belief, "`move`")
        )

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> StepResult[Cloud, StepInfo]:
        if (window := self.move) is None:
            return super().step(model, key, belief, row)

        def resample_move(resamples: bool) -> ResampleMove:
            move_key = derive(key, Stream.MOVE, -1)
            return ResampleMove.of(
                window, model, move_key, belief, self.resampler, resamples=resamples
            )

        # A move after auxiliary resampling would change the parent whose first-stage weight is
        # divided out. So with a look-ahead the move comes first, with no resampling of its own.
        if self.lookahead is not None:
            moved = resample_move(False)
            return moved.joined(super().step(model, key, moved.cloud, row), row, None)
        due = jnp.logical_and(self.trigger.is_due(belief.weights), self.may_resample(row))
        moved = lax.cond(due, lambda: resample_move(True), lambda: ResampleMove.skipped(belief))
        outcome = self.plain_step(model, key, moved.cloud, row, ESS(0))
        return moved.joined(outcome, row, (due, belief.weights))

    def may_resample(self, row: Row) -> ArrayLike:
        # Before the first row the weights are equal, so only a look-ahead gives cause to resample.
        return row.step.index > 0 if self.lookahead is None else row.moves


@final
class TwoStageFilter(GuidedFilter):
    """The auxiliary filter as Pitt and Shephard (1999) gave it. Costs O(M T), and is unbiased.

    Each step draws M parents by the look-ahead, moves and weighs them, and resamples N of those.
    That second resampling only adds variance (Olsson, Moulines and Douc 2007). Saved clouds have M
    particles, weighted by how often it chose each.

    Args:
        num_particles: N.
        num_draws: M; N by default.
        second_resampling: If false, the M weighted draws are the next cloud.
        resampler: For both stages; `Systematic()` by default.
        proposal: From `motes.proposals`; `Bootstrap()` by default.
        lookahead: From `motes.lookaheads`; `PredictedMean()` by default.
    """

    num_particles: int = eqx.field(static=True)
    num_draws: int = eqx.field(static=True)
    second_resampling: bool = eqx.field(static=True)
    trigger: Trigger = eqx.field(repr=False)
    resampler: Resampler
    proposal: Proposal
    lookahead: Lookahead | None

    def __init__(
        self,
        num_particles: int = 1000,
        num_draws: int | None = None,
        *,
        second_resampling: bool = True,
        resampler: Resampler | None = None,
        proposal: Proposal | None = None,
        lookahead: Lookahead | None = None,
    ) -> None:
        self.num_particles = options.whole_number(num_particles, "num_particles")
        num_draws = num_particles if num_draws is None else num_draws
        self.num_draws = options.whole_number(num_draws, "num_draws")
        self.second_resampling = options.flag(second_resampling, "second_resampling")
        self.trigger = ESS(1)
        self.resampler = checked_resampler(resampler)
        self.proposal = checked_proposal(proposal)
        self.lookahead = checked_lookahead(lookahead) or PredictedMean()
        if not self.second_resampling and self.num_draws != self.num_particles:
            raise ValueError(
                "Without the second resampling every draw is kept, so `num_draws` cannot differ "
                "from `num_particles`. Give only `num_particles`."
            )

    @property
    def cloud_size(self) -> int:
        return self.num_draws

    @property
    def size_name(self) -> str:
        return "`num_particles`, or `num_draws` if it was given"

    def resized(self, num_particles: int) -> Self:
        other = super().resized(num_particles)
        num_draws = max(round(self.num_draws * num_particles / self.num_particles), 1)
        object.__setattr__(other, "num_draws", num_draws)
        return other

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> StepResult[Cloud, StepInfo]:
        outcome = super().step(model, key, belief, row)
        if not self.second_resampling:
            return outcome
        # Second resampling. Weighting by offspring counts equals copying, and keeps the size at M.
        expected_offspring = outcome.belief.weights.normalized() * self.num_particles
        second_key = derive(key, Stream.THINNING)
        chosen = self.resampler.draw(second_key, expected_offspring, self.num_particles)
        weights = Weights.of(jnp.log(jnp.zeros(self.num_draws).at[chosen].add(1)))
        fault = fault_if(self.resampler.may_fail & (chosen[0] < 0), Fault.RESAMPLING, outcome.fault)
        return outcome._replace(belief=outcome.belief._replace(weights=weights), fault=fault)
