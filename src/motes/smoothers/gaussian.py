"""Smoothing for the filters whose belief is one normal law."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from motes.core import laws
from motes.core.timeline import Row
from motes.engine.scan import Outcome
from motes.filters.call import Call
from motes.filters.kalman import GaussianFilter
from motes.gaussian.normal import Gaussian, Periods, Update, flatten, unflatten, wrapped
from motes.kernels.factors import Factor, invert, orthogonalize, side_by_side
from motes.kernels.keys import Stream, derive, per_particle
from motes.kernels.small import apply, product
from motes.runtime.tracing import select
from motes.smoothers.base import Extend, Marginals, Pairs, Tracker, Walker
from motes.smoothers.history import Record

# A prediction with no variance in some direction is left with rounding there, by which the gain
# would divide. Noise of so many roundings drowns that, and is lost beside any true variance.
_ROUNDINGS = 30


class _Kernel(NamedTuple):
    """The normal law of the state before a row, given the state there."""

    centre: PyTree
    predicted: Float[Array, " size"]
    gain: Float[Array, "size size"]
    factor: Factor
    periods: Periods

    @classmethod
    def of(cls, call: Call, before: Gaussian, row: Row) -> "_Kernel":
        image = cast(GaussianFilter, call.algorithm).linearization.image(
            lambda x: laws.transition(call.model, x, row.step), before
        )
        mean, factor = image.value
        size, variances = len(factor.root), factor.variances()
        blur = Factor(jnp.eye(size), variances * (_ROUNDINGS * jnp.finfo(variances.dtype).eps) ** 2)
        image = image._replace(value=Gaussian(mean, side_by_side(factor, blur)))
        update = Update.of(image, mean)
        root = update.joint.root
        gain = product(root[size:, :size], invert(root[:size, :size]))
        return cls(before.mean, flatten(mean), gain, update.posterior().factor, image.periods)

    def given(self, x: PyTree) -> Gaussian:
        shift = apply(self.gain, wrapped(flatten(x) - self.predicted, self.periods))
        return Gaussian(unflatten(flatten(self.centre) + shift, self.centre), self.factor)

    def over(self, law: Gaussian) -> Gaussian:
        """With the state drawn from `law`, whose sources of noise come first."""
        carried = Factor(product(self.gain, law.factor.root), law.factor.weights)
        return Gaussian(self.given(law.mean).mean, side_by_side(carried, self.factor))


def _points(law: Gaussian) -> PyTree:
    """Two equally weighted states for each source of noise, exact for cubic functions."""
    offsets = math.sqrt(len(law.factor.weights)) * law.factor.columns().T
    vectors = flatten(law.mean) + jnp.vstack([offsets, -offsets])
    return jax.vmap(lambda vector: unflatten(vector, law.mean))(vectors)


class _Smoothed(NamedTuple):
    law: Gaussian
    paths: PyTree


class _Quadratic(NamedTuple):
    """A statistic as a function of the state's distance from the belief's mean."""

    value: PyTree
    slope: PyTree
    curvature: PyTree

    def at(self, distance: Array) -> PyTree:
        def one(value: Array, slope: Array, curvature: Array) -> Array:
            return value + jnp.sum((slope + jnp.sum(curvature * distance, -1) / 2) * distance, -1)

        return jax.tree.map(one, *self)


@final
class RTS(Walker, Tracker):
    """The smoother of Rauch, Tung and Striebel (1965), under the filter's own linearisation.

    A statistic is carried as a quadratic function of the state, which is exact for a sum of
    quadratic terms.
    """

    num_paths: int | None = eqx.field(static=True, default=None)
    needs_density: ClassVar[bool] = False

    def last(self, call: Call, belief: Gaussian) -> _Smoothed:
        key = derive(call.key, Stream.BACKWARD, -1)
        return _Smoothed(belief, belief.draw(key, self.num_paths) if self.num_paths else None)

    def retreat(
        self, call: Call, estimate: _Smoothed, record: Record, row: Row
    ) -> tuple[_Smoothed, Array]:
        kernel, paths = _Kernel.of(call, record.before, row), None
        mean, factor = kernel.over(estimate.law)
        if self.num_paths:
            keys = per_particle(derive(call.key, Stream.BACKWARD, row.step.index), self.num_paths)
            paths = jax.vmap(lambda key, x: kernel.given(x).sample(key))(keys, estimate.paths)
        law = Gaussian(mean, orthogonalize(factor))
        return _Smoothed(law, paths), law.is_finite()

    def describe(self, call: Call, estimate: _Smoothed) -> Marginals:
        return Marginals(*estimate.law.moments(), estimate.paths)

    def pair(
        self, call: Call, earlier: _Smoothed, estimate: _Smoothed, record: Record, row: Row
    ) -> Pairs:
        before = _Kernel.of(call, record.before, row).over(estimate.law)
        count = len(before.factor.weights)
        states = _points(Gaussian(estimate.law.mean, estimate.law.factor.widened(count)))
        parents = select(row.moves, _points(before), states)
        return Pairs(parents, states, jnp.full(2 * count, 0.5 / count))

    def opened(self, belief: Gaussian, statistic: Callable[[PyTree], PyTree]) -> _Quadratic:
        def value(vector: Array) -> tuple[PyTree, PyTree]:
            found = statistic(unflatten(vector, belief.mean))
            return found, found

        def slope(vector: Array) -> tuple[PyTree, tuple[PyTree, PyTree]]:
            found, level = jax.jacfwd(value, has_aux=True)(vector)
            return found, (level, found)

        curvature, (level, slopes) = jax.jacfwd(slope, has_aux=True)(flatten(belief.mean))
        return _Quadratic(level, slopes, curvature)

    def extended(
        self,
        call: Call,
        carried: _Quadratic,
        before: Gaussian,
        outcome: Outcome,
        row: Row,
        extend: Extend,
    ) -> tuple[_Quadratic, bool]:
        kernel = _Kernel.of(call, before, row)

        def given(x: PyTree) -> PyTree:
            def through(parent: PyTree) -> PyTree:
                return extend(carried.at(flatten(parent) - flatten(before.mean)), parent, x)

            found = jax.vmap(through)(_points(kernel.given(x)))
            return jax.tree.map(lambda leaf: leaf.mean(0), found)

        return self.opened(outcome.belief, given), True

    def mean(self, carried: _Quadratic, belief: Gaussian) -> PyTree:
        root, weights = belief.factor
        covariance = product(root * weights, root.T)
        return jax.tree.map(
            lambda value, curvature: value + jnp.sum(curvature * covariance, (-2, -1)) / 2,
            carried.value,
            carried.curvature,
        )
