"""The interface that every filtering algorithm implements."""

import abc
from typing import Any, ClassVar, Literal, Protocol

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.engine.scan import StepResult
from motes.engine.weights import Cloud
from motes.numerics.keys import Stream, derive


class Belief(Protocol):
    """A filter's law for the state: a `Cloud`, or any pytree of arrays with these methods.

    With a method `quantiles(levels)` as well, whose result has the levels along its first axis,
    `filter` can save quantiles.
    """

    def moments(self) -> tuple[PyTree, PyTree]:
        """The mean and the variance of each entry of the state."""
        ...

    def draw(self, key: PRNGKeyArray, count: int) -> PyTree:
        """Independent states, along the first axis of each leaf."""
        ...


class Filter(eqx.Module):
    """An approximation to p(x_t | y_{1:t}), the belief, and its update at each row of the data.

    A subclass gives `init` and `step`. Its class attributes declare what it can do.
    """

    is_random: ClassVar[bool] = True
    """Whether it uses its key. If not, JAX differentiates it as it stands."""
    has_pathwise_gradient: ClassVar[bool] = False
    """Whether it may be differentiated through its draws. A filter that resamples may not."""
    smoothing: ClassVar[
        Literal["ffbsm", "rts", "ensemble", "laplace", "mixture", "conditional"] | None
    ] = None
    """It is "ffbsm" if each belief is a `Cloud` that `FFBSm` may reweight."""
    scores_draws: ClassVar[bool] = False
    """Whether its step builds in an estimator of the score, and so gives no other derivative."""
    is_exact: ClassVar[bool] = False
    has_particles: ClassVar[bool] = False
    on_collapse: ClassVar[str | None] = None
    """The explanation of a zero likelihood, for a filter where more particles is no remedy."""

    @abc.abstractmethod
    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        """The belief from the initial law. It raises if the model does not suit this filter."""

    @abc.abstractmethod
    def step(self, model: Model, key: PRNGKeyArray, belief: Any, row: Row) -> StepResult:
        """Predict if `row.moves`, and update by `row.y`. Each row has a key of its own."""

    @property
    def cloud_size(self) -> int | None:
        """The length of the axis along which a CPU runs the filter as native vector code."""
        return None

    @property
    def is_differentiable(self) -> bool:
        return self.has_pathwise_gradient or not self.is_random

    @property
    def is_bootstrap(self) -> bool:
        return False

    @property
    def moves_states(self) -> bool:
        """Whether MCMC moves the particles after they are drawn."""
        return False

    @property
    def keeps_parents(self) -> bool:
        """Whether a step's parents and ancestors, followed back, trace the particles' paths."""
        return True

    def plan(self, model: Model, timeline: Timeline, key: PRNGKeyArray, belief: Any) -> "Filter":
        """This filter with whatever it precomputes from the whole series, such as its twists."""
        return self

    def companion(self) -> "Filter | None":
        """A second filter for the state estimates, if this one is good only for the likelihood."""
        return None

    def recorded(self, before: Any, outcome: StepResult) -> PyTree:
        """What a smoother is given of a step that has no particles."""
        return outcome.detail

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Any, row: Row, outcome: StepResult
    ) -> Float[Array, " entries"]:
        """The row's quantile residuals, given the belief before it and the step that it led to."""
        raise ValueError(f"{type(self).__name__} gives no residuals. Use ParticleFilter().")

    def ess(self, outcome: StepResult) -> Float[Array, ""] | None:
        """The effective sample size after a step, if the filter has weighted particles."""
        return None

    def cloud(self, belief: Any, key: PRNGKeyArray) -> Cloud:
        """The belief as weighted states."""
        if type(belief) is Cloud:
            return belief
        raise ValueError(
            f"{type(self).__name__} has no particles to save, or to pass to a function. Save "
            "quantiles, or use ParticleFilter()."
        )

    def require_genealogy(self) -> None:
        """Raise unless one run's genealogy can show the variance over runs."""
        if not self.is_random:
            raise ValueError(
                f"{type(self).__name__} is not random. Drop `monte_carlo_variance` from `save`."
            )
        raise ValueError(
            f"One run cannot show the variance of this {type(self).__name__}, which has no "
            "independent particles. Use jax.vmap over several keys, or ParticleFilter()."
        )

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        """Given the concrete row at which `observation` failed, raise if the cause is known."""


def step_key(key: PRNGKeyArray, step: Step) -> PRNGKeyArray:
    """The key of one step of the run with this key."""
    return derive(key, Stream.STEP, step.index)
