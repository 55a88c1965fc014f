"""The deterministic skeleton of a law: its value with the noise switched off (Tong 1990).

Normal noise is set to 0, and a count or a gamma variable takes its mean.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes import distributions as dist
from motes.distributions.base import Distribution, Entrywise, FromNormals, mark_invalid
from motes.distributions.marks import seamless
from motes.dynamics.base import Evolution


def skeleton_of(law: Distribution) -> PyTree:
    """The value of a law that has no noise left in it. Counts become real numbers."""
    match law:
        case Evolution():
            return law.skeleton()
        case dist.Dirac():
            return law.value
        case dist.Joint():
            return law.structure.unflatten(map(skeleton_of, law.parts))
        case dist.Pushforward():
            return jax.tree.map(jnp.asarray, law.fn(skeleton_of(law.parts[0])))
        case dist.Chain():
            values: dict[str, PyTree] = {}
            for place, name in enumerate(law.names):
                values[name] = skeleton_of(law.law_of(place, values))
            return values
        case FromNormals() | dist.MultivariateNormal() | dist.LowRankNormal():
            return law.draw_with(jax.random.key(0), jnp.zeros(law.noise_size())).value
        case dist.Multinomial():
            return law.total_count[..., None] * law.probabilities()
        case dist.Dirichlet():
            return law.concentration / law.concentration.sum(-1, keepdims=True)
        case Entrywise() if (mean := _mean(law)) is not None:
            # A count that is real has no valid binomial law, so only the sign is checked.
            valid = seamless(lambda: mean >= 0)()
            return mark_invalid(jnp.broadcast_to(mean, law.value_shape), valid)
    raise TypeError(
        f"A {type(law).__name__} has no deterministic skeleton. Write the state with "
        "motes.dynamics or with named laws that have a mean, such as Normal, Gamma, Poisson and "
        "Binomial; or use ParticleFilter()."
    )


def _mean(law: Entrywise) -> Array | None:
    match law:
        case dist.Poisson():
            return law.rate
        case dist.NegativeBinomial():
            return law.mean
        case dist.Binomial():
            return law.total_count * law.chances()[0]
        case dist.BetaBinomial():
            return law.total_count * law.a / (law.a + law.b)
        case dist.Gamma():
            return law.shape / law.rate
        case dist.Exponential():
            return 1 / law.rate
        case dist.Beta():
            return law.a / (law.a + law.b)
    return None
