"""The default kernels, which each mix two proposals and favour the one that moves further.

With J_0 and J_1 running means of each proposal's squared jump, in standardised units for an entry:

    k  = 1 with probability p = J_1^2 / (J_0^2 + J_1^2), kept away from 0 and 1, and otherwise 0
    x' ~ q_k(. | x), accepted with the Metropolis-Hastings ratio of q_k alone

That ratio is right because k does not depend on x. The adaptation parameters are (a, J_0, J_1),
where a sets the step size of q_0. With m and S the fitted mean and covariance, in d dimensions:

    `IndependentMixture`, for a chain
        q_0   N(x, (2.38 e^a)^2 S / d)
        q_1   a Crank-Nicolson step of size 1, which is nearly an independent draw, about the
              Student t with 5 degrees of freedom, mean m and covariance 1.15^2 S
        p     0 until the warm-up has fitted m and S

    `DifferentialMixture`, for a cloud. With u uniform, and x^i and x^j from other folds:
        q_0   a Crank-Nicolson step of size min(exp(a + 1 - 2 u), 1), about a fitted Student t
        q_1   x + c (x^i - x^j),    c = 1 if u < 0.15, and else 2.38 / sqrt(2 d) exp(0.3 - 1.5 u)

The last is differential evolution (ter Braak 2006), which has a fixed c apart from the jumps
between modes at c = 1. Ours varies, to suit modes of different widths.
"""

import abc
import math
from typing import ClassVar, final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.distributions.base import Scalar
from motes.mcmc import positions
from motes.mcmc.base import AdaptationParameters, Kernel, MoveInfo, Point, Target, accept
from motes.mcmc.metropolis import (
    RandomWalk,
    crank_nicolson,
    crank_nicolson_update,
    walk_length,
    walk_rate,
)
from motes.mcmc.positions import Vector
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.numerics.small import total
from motes.runtime.tracing import select

Proposed = tuple[Vector, Scalar]
"""A proposal x', and log q(x | x') - log q(x' | x)."""

# An independent proposal sticks wherever the target's tails are heavier than its own. So the fit is
# widened, and a fraction of the steps are always left to the random walk.
_DF, _WIDENING = 5.0, 1.15
_MODE_JUMP_PROBABILITY = 0.15


class _AdaptiveMixture(Kernel):
    averaging_steps: ClassVar[int]
    """About how many updates J_0 and J_1 remember."""

    @abc.abstractmethod
    def probability(self, jumps: Array) -> Scalar:
        """p, given (J_0, J_1)."""

    @abc.abstractmethod
    def proposals(
        self, key: PRNGKeyArray, x: Vector, fit: Preconditioner, a: Scalar
    ) -> tuple[Proposed, Proposed]:
        """A draw from each of q_0 and q_1."""

    @abc.abstractmethod
    def size_update(
        self, acceptance: Scalar, a: Scalar, size: int, target: Target, p: Scalar
    ) -> Scalar:
        """The update of a, after a proposal from q_0."""

    def num_adapted(self) -> int:
        return 3

    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> tuple[Point, MoveInfo]:
        # Choose a proposal, and accept or reject it.
        x, a, p = positions.flatten(point.position), adapted[0], self.probability(adapted[1:])
        k = draws.uniform(derive(key, Stream.PART), (), float) < p
        from_0, from_1 = self.proposals(key, x, preconditioner, a)
        x_new, log_correction = select(k, from_1, from_0)
        x_new = lax.optimization_barrier(x_new)
        proposed = target.at(key, positions.unflatten(x_new, point.position))
        point, info = accept(key, point, proposed, log_correction)

        # Adapt. Dividing by the probability of the choice makes J_0 and J_1 adapt equally fast.
        jump = total(preconditioner.standardized(x_new - x) ** 2) / len(x)
        jump = jnp.where(info.acceptance > 0, info.acceptance * jnp.minimum(jump, 4), 0)
        gain = 1 / jnp.where(k, p, 1 - p) / self.averaging_steps
        size_update = ~k * self.size_update(info.acceptance, a, len(x), target, p)
        # XLA compiles a concatenation to branches, out of which LLVM cannot hoist the hash behind
        # k. Its vectoriser then follows every path through that hash, and never finishes.
        place = jnp.arange(len(adapted))
        jump_updates = jnp.where(place == 1 + k, gain * (jump - adapted), 0)
        update = jnp.where(place == 0, size_update, jump_updates)
        return point, info._replace(adaptation_update=update)


@final
class IndependentMixture(_AdaptiveMixture):
    """A random walk, and draws from a fitted Student t once `trusts_fit` is true.

    In PMMH each proposal costs a filter run, so an independent one is worth several local ones.
    """

    trusts_fit: Bool[Array, ""]
    averaging_steps: ClassVar[int] = 10

    def probability(self, jumps: Array) -> Scalar:
        merits = jnp.maximum(jumps, 1e-3) ** 2
        return self.trusts_fit * jnp.clip(merits[1] / merits.sum(), 0.15, 0.85)

    def proposals(
        self, key: PRNGKeyArray, x: Vector, fit: Preconditioner, a: Scalar
    ) -> tuple[Proposed, Proposed]:
        increment = fit.unstandardized(draws.normal(key, x.shape, float)) * walk_length(len(x), a)
        widened = fit._replace(
            root=fit.root * _WIDENING, inverse=fit.inverse / _WIDENING, df=jnp.array(_DF)
        )
        # A Crank-Nicolson step of size 1 stands for the independent draw.
        return (x + increment, jnp.zeros(())), crank_nicolson(key, x, widened, 1.0)

    def size_update(
        self, acceptance: Scalar, a: Scalar, size: int, target: Target, p: Scalar
    ) -> Scalar:
        return acceptance - walk_rate(size, a, target)


@final
class DifferentialMixture(_AdaptiveMixture):
    """Crank-Nicolson steps, and steps along the difference of two particles.

    The first draw afresh if the target is near the fitted Student t law, and shorten for any other.
    The second have the shape of a mode, however far apart the modes are, or jump between them.
    """

    averaging_steps: ClassVar[int] = 3

    def probability(self, jumps: Array) -> Scalar:
        merits = jnp.maximum(jumps, 0) ** 2
        return jnp.clip(merits[1] / (merits.sum() + 1e-12), 0.05, 0.8)

    def proposals(
        self, key: PRNGKeyArray, x: Vector, fit: Preconditioner, a: Scalar
    ) -> tuple[Proposed, Proposed]:
        assert fit.population is not None
        bits = draws.bits(derive(key, Stream.PART), (4,))  # The first chose k.
        u = draws.uniform_from_bits(bits[1]).astype(float)
        x_i, x_j = take(fit.population, draws.index_from_bits(bits[2:], len(fit.population)))
        c = 2.38 / math.sqrt(2 * len(x)) * jnp.exp(0.3 - 1.5 * u)
        c = jnp.where(u < _MODE_JUMP_PROBABILITY, 1, c)
        h = jnp.minimum(jnp.exp(a + 1 - 2 * u), 1)
        return crank_nicolson(key, x, fit, h), (x + c * (x_i - x_j), jnp.zeros(()))

    def size_update(
        self, acceptance: Scalar, a: Scalar, size: int, target: Target, p: Scalar
    ) -> Scalar:
        return crank_nicolson_update(acceptance, a - 1, target) / (1 - p)


def default_kernel(position: PyTree, mixture: Kernel | None = None) -> Kernel:
    """`mixture`, by default that for a cloud; or a random walk, if there are integers to move."""
    return (
        RandomWalk() if positions.integer_mask(position).any() else mixture or DifferentialMixture()
    )
