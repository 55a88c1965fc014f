"""The moments of a model's laws, and the joint normal law of a state and a value drawn from it.

For x ~ N(m, P), and y given x normal with mean h(x) and covariance R(x), the linearisation of the
extended Kalman filter is, with H the Jacobian of h at m:

    E[y] = h(m),    Cov[y] = H P H' + R(m),    Cov[y, x] = H P

`Taylor` applies this to any model. `Exact` applies it only if h is linear and R is constant.
"""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, PyTree

from motes.core.dependence import NOT_POLYNOMIAL, trace_dependencies, union, varies
from motes.distributions import (
    Chain,
    Dirac,
    Joint,
    LowRankNormal,
    MultivariateNormal,
    Normal,
    Pushforward,
    WrappedNormal,
)
from motes.distributions.adapters import Adapter
from motes.distributions.base import Distribution
from motes.distributions.continuous import wrap
from motes.gaussian.angles import declared_periods, periods_of
from motes.gaussian.normal import Gaussian, Image, Periods, flatten, unflatten
from motes.numerics.factors import Factor, cancelled, side_by_side
from motes.numerics.small import product

LawAt = Callable[[PyTree], Distribution | Gaussian]


class UnsuitableError(TypeError):
    """A law is not of the form that a method needs. The message has `{}` for the law's name."""


class NotNormalError(UnsuitableError):
    """A law is not made of normal parts."""

    def __init__(self, law: Distribution) -> None:
        self.kind = type(law.law if isinstance(law, Adapter) else law).__name__
        article = "an" if self.kind[0] in "AEIO" else "a"
        super().__init__(f"{{}} returns {article} {self.kind}, which is not normal")


class RefusalError(TypeError):
    """A method cannot serve a model. The message names one that can."""


def join(structure: Any, parts: Sequence[Gaussian]) -> Gaussian:
    """The joint law of independent parts."""
    roots, weights = zip(*(part.factor for part in parts), strict=True)
    mean = structure.unflatten(part.mean for part in parts)
    return Gaussian(mean, Factor(block_diag(*roots), jnp.concatenate(weights)))


def _is_made_of_normals(law: Distribution) -> bool:
    """Whether a draw is a smooth function of standard normals alone."""
    match law:
        case Chain():
            return law.has_sampler() and _is_made_of_normals(law.typical())
        case Joint() | Pushforward():
            return all(map(_is_made_of_normals, law.parts))
    return isinstance(law, Normal | MultivariateNormal | LowRankNormal | Dirac)


class Linearization(eqx.Module):
    """A way to approximate the joint law of a normal point x and a value y by a normal law."""

    @abc.abstractmethod
    def image(self, law_at: LawAt, point: Gaussian, argument: str = "state") -> Image:
        """The joint law of the point and the value. `argument` names the point in errors."""

    def read(self, law: Distribution | Gaussian) -> Gaussian:
        """The mean and covariance of a law with normal noise."""
        match law:
            case Gaussian():
                return law
            case Normal() | WrappedNormal():
                mean, scale = jnp.broadcast_arrays(law.loc, law.scale)
                variances = jnp.where(scale >= 0, scale**2, jnp.nan)
                mean = wrap(mean) if isinstance(law, WrappedNormal) else mean
                return Gaussian(mean, Factor(jnp.eye(mean.size), flatten(variances)))
            case MultivariateNormal():
                mean = jnp.broadcast_to(law.loc, law.covariance.shape[:1])
                wide = jax.tree.map(lambda leaf: leaf.astype(float), law)
                return Gaussian(mean, wide.factor(triangular=False))
            case LowRankNormal():
                wide = jax.tree.map(lambda leaf: leaf.astype(float), law)
                return Gaussian(law.loc, wide.sources())
            case Chain() if _is_made_of_normals(law):
                standard = Normal(jnp.zeros(law.noise_size()), 1.0)
                key = jax.random.key(0)  # No part draws on it.
                return self.read(Pushforward(lambda z: law.draw_with(key, z).value, standard))
            case Dirac():
                size = len(flatten(law.value))
                return Gaussian(law.value, Factor(jnp.zeros((size, 0)), jnp.zeros(0)))
            case Joint():
                return join(law.structure, [self.read(part) for part in law.parts])
            case Pushforward():
                noise = self.read(law.parts[0])
                return self.image(lambda value: Dirac(law.fn(value)), noise, "noise").value
        raise NotNormalError(law)


class ConditionalMoments:
    """The conditional moments h(x) and R(x) of a law, as functions of a flattened point x.

    Whether they are linear or constant is read from the traced program. Nothing is judged from
    values, so no choice of test points can be unlucky.
    """

    def __init__(self, linearization: Linearization, law_at: LawAt, point: PyTree) -> None:
        def at(vector: Array) -> tuple[Array, Gaussian]:
            law = linearization.read(law_at(unflatten(vector, point)))
            return flatten(law.mean), law

        self.at, self.vector, self._law_at, self._point = at, flatten(point), law_at, point
        self.linearize = jax.jit(jax.jacfwd(at, has_aux=True))

    def _mean(self, vector: Array) -> Array:
        return self.at(vector)[0]

    def mean_varies(self) -> bool:
        return varies(self._mean, self.vector)

    @functools.cached_property
    def variance_varies(self) -> bool:
        return varies(lambda vector: self.linearize(vector)[1].factor, self.vector)

    @functools.cached_property
    def mean_is_linear(self) -> bool:
        jumps = union(
            trace_dependencies(self._mean, (self.vector,), ["point"], NOT_POLYNOMIAL)
        ).rough
        return not jumps and not varies(lambda vector: self.linearize(vector)[0], self.vector)

    @property
    def is_linear(self) -> bool:
        return self.mean_is_linear and not self.variance_varies

    def periods(self, *, only_declared: bool = False) -> Periods:
        law = self._law_at(self._point)
        if only_declared or isinstance(law, Gaussian):
            return declared_periods(law)
        return periods_of(lambda: cast(Distribution, self._law_at(self._point)))

    def tangent(self, point: Gaussian, periods: Periods) -> Image:
        """The joint law of x and y, under the first-order expansion of h at the mean."""
        slope, law = self.linearize(self.vector)
        root = point.factor.root
        propagated = cancelled(product(slope, root), product(jnp.abs(slope), jnp.abs(root)))
        factor = side_by_side(Factor(propagated, point.factor.weights), law.factor)
        return Image(Gaussian(law.mean, factor), point, periods, slope)


@final
class Exact(Linearization):
    """The exact joint law. A law that is not linear-Gaussian is refused."""

    def image(self, law_at: LawAt, point: Gaussian, argument: str = "state") -> Image:
        conditional = ConditionalMoments(self, law_at, point.mean)
        image = conditional.tangent(point, conditional.periods(only_declared=True))
        if not conditional.mean_is_linear:
            raise UnsuitableError(f"the mean of {{}} is not linear in the {argument}")
        if conditional.variance_varies:
            raise UnsuitableError(f"the variance of {{}} depends on the {argument}")
        return image


@final
class Taylor(Linearization):
    """The first-order expansion at the mean, with the Jacobian by automatic differentiation."""

    def image(self, law_at: LawAt, point: Gaussian, argument: str = "state") -> Image:
        conditional = ConditionalMoments(self, law_at, point.mean)
        return conditional.tangent(point, conditional.periods())


def exact_image(law_at: LawAt, point: Gaussian) -> Image | None:
    """The joint law of x and y if the law is linear-Gaussian, and otherwise None."""
    try:
        return Exact().image(law_at, point)
    except UnsuitableError:
        return None


@contextlib.contextmanager
def refusing(method: str, needs: str, remedy: Callable[[UnsuitableError], str]) -> Iterator[None]:
    """Turn an unsuitable law from the model's `method` into an error for the user."""
    try:
        yield
    except UnsuitableError as error:
        problem = str(error).format(f"`{method}`")
        raise RefusalError(f"{needs}, but {problem}. {remedy(error)}") from None
