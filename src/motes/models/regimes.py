"""Models with a hidden regime that follows a Markov chain.

Row i of `transition_probs` is the law of the regime after regime i. The first is any, equally.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from motes import distributions as dist
from motes.core.constraints import Positive, PositiveDefinite, Simplex
from motes.core.model import Model, param
from motes.core.timeline import Step


def _require_regimes(model: Any, *names: str) -> None:
    """JAX would read an index beyond the end as the last one, and say nothing."""
    count = model.transition_probs.shape[-1:]
    for name in ("transition_probs", *names):
        if (shape := getattr(model, name).shape)[:1] != count:
            raise ValueError(f"`{name}` has shape {shape}. Give it one row for each regime.")


class HiddenMarkov(Model):
    """Normal observations, with a row of `means` and of `scales` for each regime."""

    transition_probs: Array = param(Simplex())
    means: Array = param()
    scales: Array = param(Positive())

    def initial(self, step: Step) -> dist.Categorical:
        _require_regimes(self, "means", "scales")
        return dist.Categorical(logits=jnp.zeros(len(self.means)))

    def transition(self, x: Array, step: Step) -> dist.Categorical:
        return dist.Categorical(probs=self.transition_probs[x])

    def observation(self, x: Array, step: Step) -> dist.Normal:
        return dist.Normal(self.means[x], self.scales[x])


class SwitchingLinear(Model):
    """A linear-Gaussian model with the dynamics of its present regime (Ackerson and Fu 1970).

    The state is a dict of `regime` and a vector `x`, which starts standard normal. There is one
    transition matrix and covariance for each regime, along the first axis.
    """

    transition_probs: Array = param(Simplex())
    transition_matrices: Array = param()
    transition_covariances: Array = param(PositiveDefinite())
    observation_matrix: Array = param()
    observation_covariance: Array = param(PositiveDefinite())

    def initial(self, step: Step) -> dist.Joint:
        _require_regimes(self, "transition_matrices", "transition_covariances")
        count, size = self.transition_matrices.shape[:2]
        regime = dist.Categorical(logits=jnp.zeros(count))
        return dist.Joint({"regime": regime, "x": dist.Normal(jnp.zeros(size), 1.0)})

    def transition(self, x: dict[str, Array], step: Step) -> dist.Mixture:
        pairs = zip(self.transition_matrices, self.transition_covariances, strict=True)
        regimes = [
            dist.Joint({"regime": dist.Dirac(k), "x": dist.MultivariateNormal(a @ x["x"], q)})
            for k, (a, q) in enumerate(pairs)
        ]
        return dist.Mixture(regimes, probs=self.transition_probs[x["regime"]])

    def observation(self, x: dict[str, Array], step: Step) -> dist.MultivariateNormal:
        mean = self.observation_matrix @ x["x"]
        return dist.MultivariateNormal(mean, self.observation_covariance)
