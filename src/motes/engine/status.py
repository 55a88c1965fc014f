"""How a run reports failure: as arrays under `jit` and `vmap`, else by an error or a warning."""

import enum
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int32

from motes.core.edges import edge_note
from motes.core.model import Model
from motes.runtime.tracing import concrete, select
from motes.runtime.warning import warn


class ModelError(ValueError):
    """A model gave NaN or `+inf`. The message names the step and the method."""


class CollapseWarning(RuntimeWarning):
    """Every particle had zero weight at some step, so the log-likelihood is `-inf`."""


class MonteCarloWarning(RuntimeWarning):
    """An estimate or a sample should not be trusted. The message says why, and what to change."""


class Fault(enum.IntEnum):
    """The values of `Status.kind`."""

    NONE = 0
    COLLAPSE = 1
    INITIAL = 2
    TRANSITION = 3
    OBSERVATION = 4
    GRADIENT = 5
    EXACT_GRADIENT = 6
    PROPOSAL = 7
    LOOKAHEAD = 8
    ESCAPE = 9
    DENSITY = 10
    SUMMAND = 11
    STATISTICS = 12
    SCHEDULE = 13
    BOUND = 14
    UNFINISHED = 15
    STUCK = 16
    MOVE = 17
    EVENT_LIMIT = 18
    RESAMPLING = 19
    FILTER = 20
    PRIOR = 21
    HYPERPRIOR = 22
    MODE = 23
    NOT_BY_UNIT = 24


CAUSES = (
    "Look there for a negative scale or rate, a probability outside [0, 1], the logarithm or root "
    "of a negative number, or an overflow."
)
_GRADIENT_CAUSES = (
    "Look in the model for a root or logarithm of 0, or NaN in the unused branch of a jnp.where."
)
_DYNAMIC_CAUSES = (
    " With motes.dynamics, look too for a negative count, a time outside the Covariates, or too "
    "low a `max_events`."
)
_MESSAGES = {
    Fault.NONE: "ok",
    Fault.COLLAPSE: (
        "Every weight is zero at step {step}: no state of the filter can explain that observation, "
        "so the log-likelihood is -inf. Check that it lies in the support of `observation`, or use "
        "other parameter values or, in a particle filter, more particles."
    ),
    Fault.INITIAL: "The model's `initial` gave NaN or +inf at step {step}. " + CAUSES,
    Fault.TRANSITION: (
        "The model's `transition` gave NaN or +inf at step {step}. " + CAUSES + _DYNAMIC_CAUSES
    ),
    Fault.EVENT_LIMIT: (
        "On the way to step {step}, the jump process of `transition` reached its `max_events`. "
        "Raise that, unless a population is exploding; or use motes.dynamics.EulerMultinomial, "
        "whose cost does not grow with the number of events."
    ),
    Fault.OBSERVATION: "The model's `observation` gave NaN or +inf at step {step}. " + CAUSES,
    Fault.GRADIENT: (
        "The gradient is NaN or infinite at step {step}, though the log-likelihood is finite. If "
        "`transition` has a zero scale or a singular covariance there, as when `dt` is 0, pass "
        "gradient=motes.gradients.MOP(1.0). " + _GRADIENT_CAUSES
    ),
    Fault.EXACT_GRADIENT: (
        "The gradient is NaN or infinite, though the log-likelihood is finite. " + _GRADIENT_CAUSES
    ),
    Fault.PROPOSAL: (
        "The custom proposal gave NaN or +inf, or a draw with no density, at step {step}. " + CAUSES
    ),
    Fault.LOOKAHEAD: "The look-ahead gave NaN or +inf at step {step}. " + CAUSES,
    Fault.RESAMPLING: (
        "At step {step} the custom resampling gave NaN, or an index that is out of range or whose "
        "weight is zero. A running sum in float32 can fall short of 1: divide it by its last "
        "entry. A log-weight can be -inf."
    ),
    Fault.FILTER: (
        "The filter's own `step` gave an increment of NaN or +inf at step {step}. See that it "
        "allows for a missing value, which is NaN in `row.y`. Then try the model with motes.check."
    ),
    Fault.MOVE: (
        "By step {step}, the density of `transition` or `observation` gave NaN or +inf at a state "
        "that `move` proposed, and that the model could well reach. " + CAUSES
    ),
    Fault.ESCAPE: (
        "At step {step} the model reaches a state that FiniteStateFilter does not list. Raise "
        "`num_states`, or use ParticleFilter()."
    ),
    Fault.DENSITY: (
        "At step {step} the density of `transition` is NaN or +inf, or 0 from every parent, so the "
        "smoother cannot step back. A zero scale or a singular covariance, as when `dt` is 0, "
        "makes part of the state deterministic: use motes.smoothers.FixedLag(lag) or Genealogy(). "
        "Otherwise see that its sampler agrees with its density, with motes.check."
    ),
    Fault.STATISTICS: (
        "The model's `sufficient_statistics` gave NaN or infinity. At a missing row `y` is NaN: "
        "count the rows that are observed, or pass closed_form=False. " + CAUSES
    ),
    Fault.PRIOR: (
        "`prior` has no finite density at these parameters. Start inside its support. If the mode "
        "lies on an edge of that, give the parameter the same range as its constraint."
    ),
    Fault.HYPERPRIOR: (
        "The hyperparameters of `prior` have no mode at these parameters, as when a scale can fall "
        "to 0 because the entries that it spreads are equal. Start those apart; give the scale a "
        "prior that vanishes at 0, such as an InverseGamma; or use motes.posterior."
    ),
    Fault.MODE: (
        "LaplaceFilter found no mode of the path from step {step} on. The density of `observation` "
        "must be smooth in the state, and above 0 along the path with no noise: use a link such as "
        "jnp.exp. Otherwise use ParticleFilter()."
    ),
    Fault.NOT_BY_UNIT: (
        "At step {step} the law of one unit's observation depends on the state of a unit in "
        "another block, so BlockFilter cannot weigh the blocks apart. Keep what is observed in "
        "each unit's own state, put those units in one block, or use EnsembleKalmanFilter() or "
        "TemperedFilter()."
    ),
    Fault.SCHEDULE: "At step {step}, `step_size` gave something that is not from 0 to 1.",
    Fault.SUMMAND: (
        "The function being summed gave NaN or infinity at step {step}. At a missing row "
        "`y` is NaN: leave it out with jnp.where(jnp.isnan(y), 0, ...). " + CAUSES
    ),
}


class Status(eqx.Module):
    """The first failure of a run, if any."""

    kind: Int32[Array, "..."]
    """0: none. 1: zero weights. 2, 3, 4: NaN from `initial`, `transition`, `observation`.

    Higher numbers are other errors, which `message` names.
    """
    step: Int32[Array, "..."]
    """The index of the observation, or of the stage, at which it happened; otherwise -1."""
    wording: ClassVar[dict[Fault, str]] = {}
    """A subclass's own messages, for a run that is not a filter."""

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.kind == Fault.NONE

    @property
    def message(self) -> str:
        """The failure in words, with what to change."""
        return (_MESSAGES | self.wording)[Fault(int(self.kind))].format(step=int(self.step))

    @classmethod
    def of(cls, status: "Status") -> Self:
        """The same status, with this class's messages."""
        return cls(status.kind, status.step)

    @classmethod
    def clean(cls) -> Self:
        return cls(jnp.int32(Fault.NONE), jnp.int32(-1))

    def after(self, fault: ArrayLike, index: ArrayLike) -> Self:
        """The status once step `index` has had this fault, which may be none."""
        new = type(self)(jnp.asarray(fault, jnp.int32), jnp.asarray(index, jnp.int32))
        return select(self.ok & ~new.ok, new, self)

    def worst(self) -> Self:
        """The status with the highest `kind` in a batch, which is a failure if any run failed."""
        place = jnp.argmax(self.kind)
        return type(self)(self.kind[place], self.step[place])

    def is_error(self) -> Bool[Array, "..."]:
        return self.kind > Fault.COLLAPSE

    def mask(self, value: ArrayLike) -> Array:
        """A log-likelihood as it is reported: `-inf` after a collapse, and NaN after an error."""
        return jnp.where(self.ok, value, jnp.where(self.is_error(), jnp.nan, -jnp.inf))


def fault_if(condition: ArrayLike, fault: ArrayLike, otherwise: ArrayLike = Fault.NONE) -> Array:
    return jnp.where(condition, jnp.asarray(fault, jnp.int32), jnp.asarray(otherwise, jnp.int32))


def raise_or_warn(status: Status, model: Model | None = None, cause: str | None = None) -> None:
    """Raise for an error, and warn of a collapse or a halt, unless the status is traced.

    A known `cause` takes the place of the guesses that follow the message's first sentence.
    """
    kind = concrete(status.kind)
    if kind is None or kind == Fault.NONE:
        return
    message = status.message + ("" if model is None else edge_note(model))
    if cause is not None:
        message = f"{status.message.partition('. ')[0]}. {cause}"
    if kind not in (Fault.COLLAPSE, Fault.UNFINISHED, Fault.STUCK):
        raise ModelError(message)
    warn(message, CollapseWarning if kind == Fault.COLLAPSE else MonteCarloWarning)
