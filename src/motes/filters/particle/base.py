"""The base class of the particle filters, which runs `engine/step.py` on a state-space model."""

import abc
import copy
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.distributions import Chain
from motes.distributions.adapters import Adapter
from motes.distributions.base import Draw, any_observed
from motes.engine.feynman_kac import BatchedFeynmanKac
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.step import StepInfo, Trigger, particle_step
from motes.engine.weights import Cloud, Weights
from motes.filters import residuals
from motes.filters.base import Filter, step_key
from motes.numerics.keys import Stream, derive, offset, per_particle
from motes.proposals.bootstrap import predict
from motes.resamplers import Systematic
from motes.resamplers.base import Resampler
from motes.runtime import needs
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import masked_stop_gradient, select


class FeynmanKacFilter(Filter):
    """A particle filter: a Feynman-Kac model for each row, and when and how to resample.

    A subclass gives `feynman_kac`, and the fields `num_particles`, `resampler` and `trigger`. Its
    first parents are draws from the initial law.
    """

    num_particles: eqx.AbstractVar[int]
    resampler: eqx.AbstractVar[Resampler]
    trigger: eqx.AbstractVar[Trigger]
    has_particles: ClassVar[bool] = True
    holds_states: ClassVar[bool] = True
    """Whether each particle is a whole state of the model."""
    sorts_states: ClassVar[bool] = False
    """Whether neighbours in the cloud are neighbours in space."""

    @abc.abstractmethod
    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        """The Markov kernel M_t and potential G_t. The key is for draws that particles share."""

    @property
    def cloud_size(self) -> int:
        return self.num_particles

    @property
    def is_replayable(self) -> bool:
        """Whether `replay` gives the particles again, from the model's own sampler."""
        return False

    @property
    def guides_initial(self) -> bool:
        """Whether a first row with no transition may replace the draws from the initial law."""
        return not self.is_replayable

    @property
    def acts_at_gaps(self) -> bool:
        """Whether the weights may change at a row with nothing observed."""
        return True

    def require_genealogy(self) -> None:
        if self.cloud_size == 1 or self.sorts_states:
            super().require_genealogy()

    @property
    def size_name(self) -> str:
        """The name of the argument that sets `cloud_size`, for error messages."""
        return "`num_particles`"

    def resized(self, num_particles: int) -> Self:
        """The same filter with this many particles."""
        other = copy.copy(self)
        object.__setattr__(other, "num_particles", num_particles)
        return other

    def fewest_particles(self, model: Model, timeline: Timeline) -> int:
        """The smallest number of particles that `tune` may choose."""
        return 2

    def may_resample(self, row: Row) -> ArrayLike:
        return row.moves

    def require_memory(self, particle: PyTree, arguments: PyTree) -> None:
        needs.cloud(particle, self.cloud_size, arguments, option=self.size_name)

    def first_draws(
        self,
        model: Model,
        timeline: Timeline,
        key: PRNGKeyArray,
        slots: Array,
        noise: Array | None = None,
    ) -> Draw:
        """The initial draws of the particles at `slots`, given their first step's noise if any."""
        template, step = laws.state_template(model, timeline), timeline.opening()
        if noise is None or timeline.moves_first:
            return draw_initial(model, step, derive(key, Stream.INITIAL), slots, template, None)
        return draw_initial(model, step, step_key(key, step), slots, template, noise)

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        self.require_memory(laws.state_template(model, timeline), (model, timeline, key))
        drawn = self.first_draws(model, timeline, key, lax.iota(jnp.int32, self.cloud_size))
        valid = drawn.valid.all()
        # Otherwise the first row sees these very particles, and finds any NaN in them for free.
        if timeline.moves_first:
            valid &= laws.is_valid(drawn.value)
        fault = fault_if(~valid, Fault.INITIAL)
        deferred = jnp.zeros(()) if self.acts_at_gaps else None
        return StepResult(Cloud(drawn.value, Weights.equal(self.cloud_size), deferred), fault=fault)

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> StepResult[Cloud, StepInfo]:
        return self.plain_step(model, key, belief, row, self.trigger)

    def plain_step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row, trigger: Trigger
    ) -> StepResult[Cloud, StepInfo]:
        """Resample if `trigger` says so, propagate and reweight, with no MCMC move."""
        outcome = particle_step(
            self.feynman_kac(model, derive(key, Stream.POINTS), belief, row),
            belief,
            row,
            key,
            resampler=self.resampler,
            trigger=trigger,
            may_resample=self.may_resample(row),
        )
        if belief.deferred is not None:
            outcome = _deferred(outcome, belief.deferred, row)
        if not self.holds_states:
            return outcome
        # With no transition each particle is its own parent, even if a proposal drew it afresh.
        selection = outcome.detail.selection
        parents = select(row.moves, selection.parents, outcome.belief.particles)
        detail = outcome.detail._replace(selection=selection._replace(parents=parents))
        return outcome._replace(detail=detail)

    def replay(
        self, model: Model, keys: PRNGKeyArray, parents: PyTree, noise: Array | None, row: Row
    ) -> tuple[PyTree, Float[Array, " particles"]]:
        """Recompute a step's particles with their noise held fixed, so as to differentiate them.

        It also returns the log-density of each one's discrete choices and of the observation.
        """
        masked_model, before, step = masked_stop_gradient((model, parents, row.step), row.moves)
        drawn = over_particles(
            lambda key, x, normals: laws.draw_state(
                laws.transition(masked_model, x, step), key, x, normals
            )
        )(keys, before, noise)
        particles = select(row.moves, drawn.value, parents)
        log_choices = jnp.where(row.moves, drawn.log_choices, 0)
        return particles, log_choices + laws.log_observations(model, particles, row)

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row, outcome: StepResult
    ) -> Array:
        keys = per_particle(derive(key, Stream.STEP), self.cloud_size)
        states, _ = jax.vmap(lambda key, x: predict(model, key, x, row))(keys, belief.particles)
        return residuals.from_states(model, key, Cloud(states, belief.weights), row)

    def ess(self, outcome: StepResult[Cloud, StepInfo]) -> Array:
        return outcome.detail.new_weights.ess()

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        require_marginal(model, timeline, row)


def _deferred(
    outcome: StepResult[Cloud, StepInfo], deferred: Array, row: Row
) -> StepResult[Cloud, StepInfo]:
    """Carry the increment that a look-ahead gives at a missing row to the next observed row."""
    increment = outcome.increment + deferred
    deferred = jnp.where(any_observed(row.y) | (outcome.fault != Fault.NONE), 0, increment)
    return outcome._replace(belief=outcome.belief._replace(deferred=deferred), increment=increment)


def require_marginal(model: Model, timeline: Timeline, row: Row) -> None:
    """Refuse a partly missing row if the observation's density cannot be marginalised."""
    law = laws.observation(model, laws.any_state(model, timeline), row.step)
    if law.can_marginalize(y := laws.conform(row.y, law.template())):
        return
    path, part = law.unmarginalized(y)
    name = type(part.law if isinstance(part, Adapter) else part).__name__
    entry = f" in the entry {path}" if path else ""
    if isinstance(part, Chain):
        raise ValueError(
            f"Row {int(row.step.index)} of `data` is partly missing{entry}, and an observed part "
            "of the Chain that `observation` returns reads a missing one. Mark the later part as "
            "missing too, or move the earlier part into the state."
        )
    raise ValueError(
        f"Row {int(row.step.index)} of `data` is partly missing{entry}, and the {name} that "
        "`observation` returns there cannot leave values out. A law of your own can if it has "
        "`sample`, and a `log_prob` that returns a term for each value and not their sum. Or use "
        "MultivariateNormal, an entrywise distribution or a Joint of single values, or mark all of "
        "those values as missing."
    )


def draw_initial(
    model: Model, step: Step, key: PRNGKeyArray, slots: Array, like: PyTree, noise: Array | None
) -> Draw:
    """Draws from the initial law for these particles, with a derived key."""

    def draw(key: PRNGKeyArray, normals: Array | None) -> Draw:
        return laws.draw_state(laws.initial(model, step), key, like, normals)

    return jax.vmap(draw)(offset(key, slots), noise)


def checked_resampler(resampler: Resampler | None) -> Resampler:
    resampler = Systematic() if resampler is None else resampler
    resampler = options.instance(resampler, Resampler, "resampler", "motes.resamplers.Systematic()")
    if type(resampler).__call__ is not Resampler.__call__:
        raise TypeError(
            f"{type(resampler).__name__} overrides `__call__`, which a filter does not use: it "
            "runs the scheme's own compiled form. Pass motes.resamplers.Custom(fn)."
        )
    return resampler
