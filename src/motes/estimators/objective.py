"""The log-likelihood as an estimator sees it: a function of one unconstrained vector."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray

from motes.core.edges import with_constant_edges
from motes.core.model import Model
from motes.core.parameters import Space
from motes.distributions.base import Scalar
from motes.engine.status import Fault, Status, fault_if
from motes.filters.call import Call
from motes.filters.clouds import ParticleAlgorithm
from motes.gradients.base import Gradient
from motes.gradients.joint import survey_of
from motes.gradients.likelihood import chosen_gradient, evaluate
from motes.gradients.survey import PartialGradientWarning
from motes.kernels.keys import Stream, derive

Point = Float[Array, " size"]
Found = TypeVar("Found")


class Evaluations(NamedTuple):
    """The log-likelihood and its score at each of several points."""

    values: Float[Array, " points"]
    scores: Float[Array, "points size"]
    status: Status

    @property
    def ok(self) -> Bool[Array, " points"]:
        return self.status.ok

    def part(self, rows: int | slice | Array) -> "Evaluations":
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def worst(self) -> Status:
        return self.status.worst()


class Objective(eqx.Module):
    """A call whose free parameters vary."""

    call: Call
    space: Space
    gradient: Gradient | None

    @property
    def is_exact(self) -> bool:
        return not self.call.algorithm.is_random

    def has_score(self) -> bool:
        """Whether a gradient can be had that misses no part of any parameter's effect."""
        if not isinstance(self.call.algorithm, ParticleAlgorithm):
            return True
        routes = survey_of(self.call, self.space)
        with warnings.catch_warnings():
            warnings.simplefilter("error", PartialGradientWarning)
            try:
                chosen_gradient(self.gradient, self.call.algorithm, routes)
            except (TypeError, ValueError, PartialGradientWarning):
                return False
        return True

    def arguments(self) -> dict[str, Any]:
        """What it was made of, by the names of the arguments of `fit`."""
        call, fixed = self.call, ", ".join(self.space.fixed)
        given = dict(model=self.space.model, data=call.timeline.data, algorithm=call.algorithm)
        return given | dict(key=call.key, fixed=fixed, gradient=self.gradient)

    def call_with(self, model: Model) -> Call:
        """What `call` would be if `space` held this model."""
        return self.call._replace(model=model)

    def restarted(self, model: Model, key: PRNGKeyArray) -> Self:
        """The same objective, about a model like this one and with other random numbers."""
        call = self.call_with(model)._replace(key=key)
        return dataclasses.replace(self, call=call, space=self.space.about(model))

    def report(self, status: Status) -> None:
        """Raise or warn if a run at the start failed."""
        self.call.report(status)

    def worded(self, status: Status) -> Status:
        """The status of a run, ready to give its message."""
        return status

    def call_at(self, point: Point, draw: Int32[ArrayLike, ""]) -> Call:
        """The run with this number. Equal numbers share their noise."""
        key, model = derive(self.call.key, Stream.ESTIMATOR, draw), self.space.at(point)
        model = with_constant_edges(model) if self.space.holds else model
        return self.call._replace(model=model, key=key)

    def value(self, point: Point, draw: Int32[ArrayLike, ""]) -> tuple[Scalar, Status]:
        return evaluate(self.call_at(point, draw), self.gradient)

    @eqx.filter_jit
    def values(
        self, points: Float[Array, "points size"], draws: Int32[Array, " points"], count: Array
    ) -> tuple[Float[Array, " points"], Status]:
        """As `evaluate`, with no score."""
        return _in_turn(self.value, (jnp.zeros(()), Status.clean()), points, draws, count)

    @eqx.filter_jit
    def evaluate(
        self, points: Float[Array, "points size"], draws: Int32[Array, " points"], count: Array
    ) -> Evaluations:
        """Evaluate the first `count` points in turn, and leave zeros for the rest.

        Every stage of a fit passes the same shapes, so the gradient is compiled only once.
        """

        def one(point: Point, draw: Array) -> Evaluations:
            (value, status), score = jax.value_and_grad(self.value, has_aux=True)(point, draw)
            if self.space.holds:
                # A coordinate that moves nothing is drawn to 0, or it would be taken for a ridge.
                score = jnp.where(self.space.idle(), -point, score)
            overflow = fault_if(
                ~(jnp.isfinite(score).all() & jnp.isfinite(value)), Fault.EXACT_GRADIENT
            )
            return Evaluations(value, score, status.after(overflow, 0))

        blank = Evaluations(jnp.zeros(()), jnp.zeros_like(points[0]), Status.clean())
        return _in_turn(one, blank, points, draws, count)

    def repeat(self, point: Point, first_draw: Array, count: int, width: int) -> Evaluations:
        """`count` independent evaluations at one point, in a call shaped for `width`."""
        return _leading(self.evaluate(*_repeated(point, first_draw, count, width)), count)

    def repeat_values(
        self, point: Point, first_draw: Array, count: int, width: int
    ) -> tuple[Array, Status]:
        """As `repeat`, with no score."""
        return _leading(self.values(*_repeated(point, first_draw, count, width)), count)


def _in_turn(
    one: Callable[[Point, Array], Found], blank: Found, points: Array, draws: Array, count: Array
) -> Found:
    def visit(_: None, item: tuple[Array, Point, Array]) -> tuple[None, Found]:
        place, point, draw = item
        return None, lax.cond(place < count, lambda: one(point, draw), lambda: blank)

    return lax.scan(visit, None, (jnp.arange(len(points)), points, draws))[1]


@eqx.filter_jit
def _repeated(
    point: Point, first_draw: Array, count: int, width: int
) -> tuple[Array, Array, Array]:
    draws = (first_draw + jnp.arange(width)).astype(jnp.int32)
    return jnp.broadcast_to(point, (width, len(point))), draws, jnp.int32(count)


@eqx.filter_jit
def _leading(found: Found, count: int) -> Found:
    return jax.tree.map(lambda leaf: leaf[:count], found)
