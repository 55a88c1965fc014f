"""The unscented transform, in a form with no negative weight."""

import math
import numbers
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from motes.core import options
from motes.gaussian.normal import Gaussian, Image, Periods, flatten, unflatten, wrapped
from motes.gaussian.reading import LawAt, Linearization, Reading
from motes.numerics.factors import Factor, gram_schmidt, is_usable, side_by_side
from motes.numerics.small import product, total


def pooled(factors: Factor, shares: Array) -> Factor:
    """The weighted sum of a batch of covariances."""
    root = jnp.moveaxis(factors.root, 0, 1)
    weights = factors.weights * shares[:, None]
    return Factor(root.reshape(len(root), weights.size), weights.ravel())


def differences(
    reading: Reading, steps: Array, periods: Periods
) -> tuple[Gaussian, Array, Array, Factor]:
    """The central law; its mean's odd and even change along each step; the outer covariances."""
    middle, law = reading.at(reading.vector)
    means, outer = jax.vmap(reading.at)(reading.vector + jnp.vstack([steps, -steps]))
    ahead, behind = jnp.split(wrapped(means - middle, periods), 2)
    return law, (ahead - behind) / 2, (ahead + behind) / 2, outer.factor


@final
class SigmaPoints(Linearization):
    """The scaled unscented transform (Julier 2002; van der Merwe 2004), on 2 n + 1 points.

    The usual covariance gives the central point a weight that may be negative. Regrouped into odd
    and even differences, it is a sum of squares whenever `beta + alpha**2 kappa / n >= 0`.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def __init__(self, alpha: float, beta: float, kappa: float) -> None:
        self.alpha = options.number(alpha, "alpha", "above 0")
        self.beta = options.number(beta, "beta", "0 or more")
        if self.alpha == 0:
            raise ValueError("`alpha` must be above 0, or every sigma point would be the mean.")
        if not isinstance(kappa, numbers.Real) or not math.isfinite(kappa):
            raise TypeError(f"`kappa` must be a finite number, but is {kappa!r}.")
        self.kappa = float(kappa)

    def image(self, law_at: LawAt, point: Gaussian, argument: str = "state") -> Image:
        reading, size = Reading(self, law_at, point.mean), len(point.factor.root)
        if reading.is_linear:
            # The same answer, without the rounding in differences of nearby points.
            return reading.tangent(point, reading.periods())
        reach = self.alpha**2 * (size + self.kappa)
        leftover = self.beta + self.alpha**2 * self.kappa / size
        if reach <= 0 or leftover < 0:
            raise ValueError(
                f"With {size} entries of {argument}, kappa={self.kappa} could give a negative "
                "variance. Raise `kappa` or `beta`, or use the defaults."
            )
        triangular, basis = gram_schmidt(point.factor, size)
        periods, columns = reading.periods(), triangular.columns()
        law, odd, even, outer = differences(reading, math.sqrt(reach) * columns.T, periods)
        shift, ones = total(even, 0) / reach, jnp.ones(size)
        noise = law.factor
        if reading.variance_varies:
            central = max(1 - size / reach, 0)
            around = pooled(outer, jnp.full(2 * size, (1 - central) / (2 * size)))
            noise = side_by_side(Factor(noise.root, central * noise.weights), around)
        # The odd differences are put on the point's own sources of noise, which a smoother follows.
        usable = is_usable(triangular.weights)[:, None]
        spreads = jnp.sqrt(jnp.where(usable, triangular.weights[:, None], 1))
        standard = jnp.where(usable, basis / spreads, 0)
        factor = side_by_side(
            Factor(product(odd.T / math.sqrt(reach), standard), point.factor.weights),
            Factor((even - shift * reach / size).T, ones / reach),
            Factor(shift[:, None], jnp.array([leftover])),
            noise,
        )
        value = Gaussian(unflatten(flatten(law.mean) + shift, law.mean), factor)
        return Image(value, point, periods)


def cubature() -> SigmaPoints:
    """The third-degree spherical-radial rule (Arasaratnam and Haykin 2009)."""
    return SigmaPoints(1, 0, 0)
