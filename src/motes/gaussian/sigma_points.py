"""The scaled unscented transform (Julier 2002; van der Merwe 2004), with no negative weight.

Let x ~ N(m, L L') have n entries, h(x) = E[y | x], and c = alpha^2 (n + kappa). The sigma points
are m and m ± sqrt(c) L_j. With h_0, h_j^+ and h_j^- the values of h there:

    o_j    = (h_j^+ - h_j^-) / 2                    the odd differences
    e_j    = (h_j^+ + h_j^-) / 2 - h_0              the even differences
    E[y]   = h_0 + s,    s = sum_j e_j / c
    Cov[y] = sum_j [o_j o_j' + (e_j - s c / n) (e_j - s c / n)'] / c
             + (beta + alpha^2 kappa / n) s s' + R

R is Cov[y | x], averaged over the points if it depends on x. The papers write the same covariance
with a weight on the central point that may be negative. This form is a sum of squares, so it gives
a factor directly.
"""

import math
import numbers
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from motes.core import options
from motes.gaussian.normal import Gaussian, Image, Periods, flatten, unflatten, wrapped
from motes.gaussian.reading import ConditionalMoments, LawAt, Linearization
from motes.numerics.factors import Factor, gram_schmidt, is_usable, side_by_side
from motes.numerics.small import product, total


def pooled(factors: Factor, coefficients: Array) -> Factor:
    """The weighted sum of a batch of covariances."""
    root = jnp.moveaxis(factors.root, 0, 1)
    weights = factors.weights * coefficients[:, None]
    return Factor(root.reshape(len(root), weights.size), weights.ravel())


def differences(
    conditional: ConditionalMoments, steps: Array, periods: Periods
) -> tuple[Gaussian, Array, Array, Factor]:
    """The central law of y, the differences o_j and e_j, and Cov[y | x] at each outer point."""
    middle, law = conditional.at(conditional.vector)
    means, outer = jax.vmap(conditional.at)(conditional.vector + jnp.vstack([steps, -steps]))
    plus, minus = jnp.split(wrapped(means - middle, periods), 2)
    return law, (plus - minus) / 2, (plus + minus) / 2, outer.factor


@final
class SigmaPoints(Linearization):
    """The unscented transform on 2 n + 1 points. It needs `beta + alpha**2 kappa / n >= 0`."""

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
        conditional, size = ConditionalMoments(self, law_at, point.mean), len(point.factor.root)
        if conditional.is_linear:
            # The Jacobian gives the same answer, without the rounding error of differences.
            return conditional.tangent(point, conditional.periods())
        c = self.alpha**2 * (size + self.kappa)
        shift_weight = self.beta + self.alpha**2 * self.kappa / size
        if c <= 0 or shift_weight < 0:
            raise ValueError(
                f"With {size} entries of {argument}, kappa={self.kappa} could give a negative "
                "variance. Raise `kappa` or `beta`, or use the defaults."
            )
        triangular, basis = gram_schmidt(point.factor, size)
        periods, columns = conditional.periods(), triangular.columns()
        law, odd, even, outer = differences(conditional, math.sqrt(c) * columns.T, periods)
        shift, ones = total(even, 0) / c, jnp.ones(size)
        noise = law.factor
        if conditional.variance_varies:
            central_weight = max(1 - size / c, 0)
            outer_noise = pooled(outer, jnp.full(2 * size, (1 - central_weight) / (2 * size)))
            noise = side_by_side(Factor(noise.root, central_weight * noise.weights), outer_noise)
        # The odd differences are put on the point's own sources of noise, which a smoother follows.
        usable = is_usable(triangular.weights)[:, None]
        scales = jnp.sqrt(jnp.where(usable, triangular.weights[:, None], 1))
        standard = jnp.where(usable, basis / scales, 0)
        factor = side_by_side(
            Factor(product(odd.T / math.sqrt(c), standard), point.factor.weights),
            Factor((even - shift * c / size).T, ones / c),
            Factor(shift[:, None], jnp.array([shift_weight])),
            noise,
        )
        value = Gaussian(unflatten(flatten(law.mean) + shift, law.mean), factor)
        return Image(value, point, periods)


def cubature() -> SigmaPoints:
    """The third-degree spherical-radial rule (Arasaratnam and Haykin 2009)."""
    return SigmaPoints(1, 0, 0)
