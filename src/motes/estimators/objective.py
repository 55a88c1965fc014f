"""The log-likelihood as an estimator sees it: a function of one unconstrained vector."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int32

from motes.core.parameters import Space
from motes.distributions.base import Scalar
from motes.engine.status import Fault, Status, fault_if
from motes.filters.call import Call
from motes.gradients.base import Gradient
from motes.gradients.likelihood import evaluate
from motes.kernels.keys import Stream, derive

Point = Float[Array, " size"]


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
        """The status of one that failed, if any did."""
        return self.part(jnp.argmax(self.status.kind)).status


class Objective(eqx.Module):
    """A call whose free parameters vary."""

    call: Call
    space: Space
    gradient: Gradient | None

    @property
    def is_exact(self) -> bool:
        return not self.call.algorithm.is_random

    def value(self, point: Point, draw: Int32[ArrayLike, ""]) -> tuple[Scalar, Status]:
        """The log-likelihood, from the run with this number. Equal numbers share their noise."""
        key = derive(self.call.key, Stream.ESTIMATOR, draw)
        return evaluate(self.call._replace(model=self.space.at(point), key=key), self.gradient)

    @eqx.filter_jit
    def evaluate(
        self, points: Float[Array, "points size"], draws: Int32[Array, " points"], count: Array
    ) -> Evaluations:
        """Evaluate the first `count` points in turn, and leave zeros for the rest.

        Every stage of a fit passes the same shapes, so the gradient is compiled only once.
        """

        def one(point: Point, draw: Array) -> Evaluations:
            (value, status), score = jax.value_and_grad(self.value, has_aux=True)(point, draw)
            overflow = fault_if(
                ~(jnp.isfinite(score).all() & jnp.isfinite(value)), Fault.EXACT_GRADIENT
            )
            return Evaluations(value, score, status.after(overflow, 0))

        def visit(_: None, item: tuple[Array, Point, Array]) -> tuple[None, Evaluations]:
            place, point, draw = item
            blank = Evaluations(jnp.zeros(()), jnp.zeros_like(point), Status.clean())
            return None, lax.cond(place < count, lambda: one(point, draw), lambda: blank)

        return lax.scan(visit, None, (jnp.arange(len(points)), points, draws))[1]

    def repeat(self, point: Point, first_draw: Array, count: int, width: int) -> Evaluations:
        """`count` independent evaluations at one point, in a call shaped for `width`."""
        return _leading(self.evaluate(*_repeated(point, first_draw, count, width)), count)


@eqx.filter_jit
def _repeated(
    point: Point, first_draw: Array, count: int, width: int
) -> tuple[Array, Array, Array]:
    draws = (first_draw + jnp.arange(width)).astype(jnp.int32)
    return jnp.broadcast_to(point, (width, len(point))), draws, jnp.int32(count)


@eqx.filter_jit
def _leading(evaluations: Evaluations, count: int) -> Evaluations:
    return evaluations.part(slice(count))
