"""Three differentiable ways to resample."""

import math
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from motes.core import laws, options
from motes.engine.feynman_kac import Selection
from motes.engine.weights import Cloud
from motes.gaussian.normal import flatten, unflatten
from motes.gradients.relaxed import Relaxation
from motes.gradients.survey import Survey
from motes.kernels import draws, quasi
from motes.kernels.ancestors import take
from motes.kernels.small import product, total
from motes.resamplers import Systematic
from motes.resamplers.base import Resampler
from motes.runtime import memory

# Sinkhorn's iteration closes a share of about epsilon of its gap each time.
_SWEEPS_OVER_EPSILON = 6
_FEWEST_SWEEPS = 10
_WORKING_MATRICES = 6


@final
class Soft(Relaxation):
    """Resample from a mix of the weights and equal ones (Karkus, Hsu and Lee 2018).

    Importance weights make up the difference, so the likelihood stays unbiased, and they carry
    part of the derivative that resampling loses. The gradient has a bias that no N removes. It
    reaches a proposal's own parameters, and so can train one. Costs O(N T) in time and memory.

    Args:
        alpha: The share of the true weights in the mix. At 1 the derivative ignores resampling, as
            in variational SMC (Naesseth, Linderman, Ranganath and Blei 2018). Less lowers the bias
            and raises the variance.
    """

    alpha: float = eqx.field(static=True)
    uses_resampler: ClassVar[bool] = True

    def __init__(self, alpha: float = 0.5) -> None:
        self.alpha = options.number(alpha, "alpha", "a share from 0 to 1", high=1)

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        mixed = self.alpha * cloud.weights.expected_offspring() + (1 - self.alpha)
        ancestors = resampler.choose(key, lax.stop_gradient(mixed), len(mixed))
        parents, own, chance = take(
            (cloud.particles, cloud.weights.log_relative(), mixed), ancestors
        )
        # The mean of these weights is 1 whatever the parameters, so its derivative is only error.
        level = jax.nn.logsumexp(own - jnp.log(chance))
        level = jnp.where(level > -jnp.inf, level - lax.stop_gradient(level), 0)
        return Selection(parents, own - jnp.log(chance) - level, ancestors)


def _require_real(survey: Survey, name: str) -> None:
    if not all(leaf.dtype.kind == "f" for leaf in jax.tree.leaves(survey.state)):
        raise TypeError(
            f"{name} averages particles, so it needs a real-valued state, but this one has integer "
            "leaves. Use the default gradient."
        )


def _equally_weighted(points: Float[Array, "particles size"], cloud: Cloud) -> Selection:
    """Parents that are new points, and so have no ancestors to speak of."""
    like, size = take(cloud.particles, 0), len(points)
    parents = jax.vmap(lambda point: laws.cast(unflatten(point, like), like))(points)
    return Selection(parents, jnp.zeros(size), lax.iota(jnp.int32, size))


@final
class OptimalTransport(Relaxation):
    """Move the cloud onto equal weights by an entropic transport plan (Corenflos et al. 2021).

    Each new particle is an average of old ones, so the cloud narrows. The likelihood and its
    gradient both have a bias that falls with `epsilon`, and that no N removes. It needs a
    real-valued state, and reaches a proposal's own parameters. A resampling costs O(N^2 / epsilon)
    in time and O(N^2) in memory, so a hundred or so particles is usual.

    Args:
        epsilon: How far the plan blurs, as a share of the cloud's variance in each entry.
    """

    epsilon: float = eqx.field(static=True)

    def __init__(self, epsilon: float = 0.25) -> None:
        self.epsilon = options.number(epsilon, "epsilon", "a share of at least 0.001", low=1e-3)

    def check_model(self, survey: Survey) -> None:
        _require_real(survey, "OptimalTransport")

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        points, wanted = jax.vmap(flatten)(cloud.particles), cloud.weights.log_relative()
        memory.require(
            _WORKING_MATRICES * len(points) ** 2 * points.dtype.itemsize,
            f"OptimalTransport with {len(points):,} particles",
            "Lower `num_particles`, or use the default gradient.",
            arguments=cloud,
        )
        centre, variance = points.mean(0), points.var(0)
        scaled = (points - centre) * lax.rsqrt(jnp.where(variance > 0, variance, 1))
        costs = total((scaled[:, None] - scaled) ** 2, 2) / 2

        @jax.checkpoint
        def sweep(sources: Array, blur: Array) -> tuple[Array, None]:
            targets = -jax.nn.logsumexp(wanted + (sources - costs) / blur, 1)
            return -blur * jax.nn.logsumexp(targets - costs / blur, 1), None

        # A wide blur moves mass far in few sweeps, so the first half narrows down from one.
        count = max(math.ceil(_SWEEPS_OVER_EPSILON / self.epsilon), _FEWEST_SWEEPS)
        blurs = self.epsilon * max(1 / self.epsilon, 1) ** np.maximum(np.linspace(1, -1, count), 0)
        sources, _ = lax.scan(sweep, jnp.zeros_like(wanted), jnp.asarray(blurs, wanted.dtype))
        plan = jax.nn.softmax(wanted + (sources - costs) / self.epsilon, 1)
        return _equally_weighted(centre + product(plan, points - centre), cloud)


@final
class Continuous(Relaxation):
    """Resample from a piecewise linear distribution function (Malik and Pitt 2011).

    For one key the log-likelihood is then continuous in the parameters. It resamples at every step,
    and needs a state that is one real number, and the bootstrap proposal: under any other, equal
    particles have unequal weights, and the likelihood jumps when they cross. The bias, in the
    likelihood too, vanishes as N grows. Costs O(T N log N) in time and O(N T) in memory.
    """

    is_continuous: ClassVar[bool] = True

    def check_model(self, survey: Survey) -> None:
        _require_real(survey, "Continuous()")
        if sum(leaf.size for leaf in jax.tree.leaves(survey.state)) != 1:
            raise TypeError(
                "Continuous() sorts the particles, so it needs a state that is one number. Pass "
                "gradient=motes.gradients.OptimalTransport(), or use the default gradient."
            )

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        points = jax.vmap(flatten)(cloud.particles)[:, 0]
        order, size = quasi.spatial_order(lax.stop_gradient(points)[:, None]), len(points)
        points, masses = take((points, cloud.weights.expected_offspring()), order)
        # Half of each weight spreads towards each neighbour. At either end, it stays at the point.
        lengths = (jnp.pad(masses, (1, 0)) + jnp.pad(masses, (0, 1))) / 2
        edges = jnp.pad(points, 1, mode="edge")
        gaps = Systematic().choose(key, lax.stop_gradient(lengths), size)
        teeth = 1 - draws.uniform_from_bits(draws.bits(key))
        # Counted from the gap's own index, so that float32 keeps the fraction in a large cloud.
        ahead = take(jnp.cumsum(lengths - 1) - (lengths - 1), gaps)
        within = (lax.iota(jnp.int32, size) - gaps + teeth - ahead) / take(lengths, gaps)
        low, high = take(edges, gaps), take(edges, gaps + 1)
        return _equally_weighted((low + jnp.clip(within, 0, 1) * (high - low))[:, None], cloud)
