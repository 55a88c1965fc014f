"""The kernel-shrinkage filter of Liu and West (2001).

Resampling alone would soon leave one value of θ. With θ_mean and V the weighted mean and covariance
of the θ^i, delta the `discount`, c = (3 delta - 1) / (2 delta) and h^2 = 1 - c^2, each step is:

    m^i   = c θ^i + (1 - c) θ_mean           shrink
    a_t^i ∝ W_{t-1}^j v_t(x_{t-1}^j, m^j)    resample, with the look-ahead weight v_t
    θ^i   ~ N(m^{a_t^i}, h^2 V)              jitter

and then x_t^i is proposed and weighted at θ^i (online/base.py). As c^2 + h^2 = 1, the mean and the
covariance are unchanged.

The paper resamples at every step, with v_t the density of y_t at a predicted state. Here the filter
chooses when to resample, the proposal and v_t, which is 1 by default. θ is on an unconstrained
scale, and a shift out of the prior's support is not made. A `scale` adds more noise to the jitter.
"""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.timeline import Row
from motes.engine.weights import Cloud
from motes.filters.particle.augmented import JointParticle, Updated
from motes.mcmc import positions
from motes.mcmc.metropolis import checked_size, for_each_entry
from motes.mcmc.preconditioner import Preconditioner, second_moments
from motes.numerics import draws
from motes.priors.parameterisation import Position
from motes.runtime.tracing import select
from motes.samplers.base import InferenceProblem
from motes.samplers.history import Saver, checked_saver
from motes.samplers.online.base import Learner


@final
class LiuWest(Learner):
    """A filter whose parameters are shrunk towards their mean, and jittered (Liu and West 2001).

    The two leave the cloud's mean and covariance as they were, on the unconstrained scale. It needs
    nothing of the model that the filter does not, and costs O(N) a row. The look-ahead
    `PredictedMean()` makes it the auxiliary filter of the paper.

    It is biased however many the particles, and so is its evidence. Each row makes the posterior
    more normal, and loosens its tie to the state. On a long series the cloud shrinks by chance,
    and settles, too narrow, on a value that differs from run to run. Compare several keys.

    Args:
        discount: From 1/3 to 1. The jitter has about 1 - `discount` of the cloud's variance.
        scale: The standard deviation of more noise, with no shrinkage to offset it, on the
            unconstrained scale: one number, or one for each name. With `discount=1` these are plain
            artificial dynamics (Kitagawa 1998), which forget old rows, and leave the posterior too
            wide.
        save: As in `SMC2`.
    """

    discount: float = eqx.field(static=True)
    scale: PyTree
    save: Saver

    def __init__(self, discount: float = 0.99, *, scale: PyTree = None, save: Any = None) -> None:
        self.discount = options.number(discount, "discount", "from 1/3 to 1, as in 0.99", 1, 1 / 3)
        self.scale, self.save = checked_size(scale, "scale"), checked_saver(save)

    @property
    def _shrinkage(self) -> float:
        """1 - c, the fraction of the way to the mean by which each θ^i moves."""
        return (1 - self.discount) / (2 * self.discount)

    def opened(self, problem: InferenceProblem, cloud: Cloud) -> Cloud:
        for name, leaf in cloud.particles.position.items():
            if not eqx.is_inexact_array(leaf):
                raise TypeError(
                    f"LiuWest cannot jitter `{name}`, whose prior is discrete. Use SMC2()."
                )
        return cloud

    def prepared(
        self, problem: InferenceProblem, cloud: Cloud, row: Row
    ) -> tuple[Cloud, Preconditioner, None]:
        values, is_integer = positions.by_chain(cloud.particles.position)
        weights = cloud.weights.normalized()
        mean = Cloud(values, cloud.weights).moments()[0]
        fit = Preconditioner.fitted(
            mean, second_moments(weights, values - mean), len(values), is_integer
        )

        def shrunk(old: Position) -> Position:
            return _shifted(problem, old, self._shrinkage * (mean - positions.flatten(old)), row)

        particles = cloud.particles._replace(position=jax.vmap(shrunk)(cloud.particles.position))
        return cloud._replace(particles=particles), fit, None

    def rejuvenated(
        self,
        problem: InferenceProblem,
        key: PRNGKeyArray,
        old: JointParticle,
        row: Row,
        shared: Any,
        own: Any,
    ) -> Updated:
        noise = draws.normal(key, (2, len(shared.mean)), float)
        jitter = (self._shrinkage * (2 - self._shrinkage)) ** 0.5 * shared.unstandardized(noise[0])
        if self.scale is not None:
            jitter += for_each_entry(self.scale, old.position, "scale").unstandardized(noise[1])
        return old._replace(position=_shifted(problem, old.position, jitter, row)), jnp.array(False)


def _shifted(problem: InferenceProblem, old: Position, step: Array, row: Row) -> Position:
    """The position plus `step`, unless that leaves the prior's support or this is the first row.

    The initial state was drawn under the old parameters, so they must not change before that row.
    """
    new = positions.unflatten(positions.flatten(old) + step, old)
    is_allowed = (row.step.index > 0) & (problem.parameterisation.log_density(new) > -jnp.inf)
    return select(is_allowed, new, old)
