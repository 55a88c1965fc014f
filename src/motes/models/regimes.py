"""Models with a hidden regime that follows a Markov chain.

Row i of `transition_probs` is the law of the regime after regime i. The first is any, equally.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from motes import distributions as dist
from motes.core.constraints import Positive, PositiveDefinite, Simplex
from motes.core.model import Model, param
from motes.core.timeline import Step
from motes.models.regression import Regression


def _require_regimes(model: Any, *names: str) -> None:
    """JAX would read an index beyond the end as the last one, and say nothing."""
    count = model.transition_probs.shape[-1:]
    for name in ("transition_probs", *names):
        if (shape := getattr(model, name).shape)[:1] != count:
            raise ValueError(f"`{name}` has shape {shape}. Give it one row for each regime.")


def _moves(probs: Array, before: Array, after: Array) -> Array:
    regimes = jnp.arange(len(probs))
    return jnp.outer(regimes == before, regimes == after)


def _best_probs(moves: Array, present: Array) -> Array:
    """A move that has not been seen keeps a trace of a chance, from which it can come back."""
    visits = moves.sum(1, keepdims=True)
    chances = jnp.where(visits > 0, moves / visits + jnp.finfo(moves.dtype).eps, present)
    return chances / chances.sum(1, keepdims=True)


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

    def sufficient_statistics(self, x_prev: Array, x: Array, y: Array, step: Step) -> Any:
        counts = jnp.tensordot(jnp.arange(len(self.means)) == x, ~jnp.isnan(y), 0).astype(float)
        # About the present mean, since powers of y itself would cancel far from 0.
        error = jnp.nan_to_num(y - self.means[x])
        sums = (counts, counts * self.means[x], counts * error, counts * error**2)
        return _moves(self.transition_probs, x_prev, x), sums

    def m_step(self, statistics: Any, fixed: frozenset[str] = frozenset()) -> dict[str, Array]:
        def pooled(values: Array, like: Array) -> Array:
            """Summed over the entries of an observation that share one parameter."""
            return values.reshape(len(like), like[0].size, -1).sum(2).reshape(like.shape)

        def spread_out(values: Array) -> Array:
            return values.reshape(values.shape + (1,) * (counts.ndim - values.ndim))

        moves, (counts, levels, sums, squares) = statistics
        precisions = spread_out(self.scales) ** -2
        weights = pooled(counts * precisions, self.means)
        level, shift = (pooled(one * precisions, self.means) / weights for one in (levels, sums))
        shift = jnp.where((weights > 0) & ("means" not in fixed), shift, 0)
        means = jnp.where(weights > 0, level + shift, self.means)
        errors = squares - spread_out(shift) * (2 * sums - spread_out(shift) * counts)
        weights = pooled(counts, self.scales)
        scales = jnp.where(
            weights > 0, jnp.sqrt(pooled(errors, self.scales) / weights), self.scales
        )
        probs = _best_probs(moves, self.transition_probs)
        return {"transition_probs": probs, "means": means, "scales": scales}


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

    def sufficient_statistics(self, x_prev: Any, x: Any, y: Array, step: Step) -> Any:
        is_now = jnp.arange(len(self.transition_probs)) == x["regime"]
        return (
            _moves(self.transition_probs, x_prev["regime"], x["regime"]),
            jax.vmap(Regression.of, (None, None, 0, 0))(
                x_prev["x"], x["x"], self.transition_matrices, is_now
            ),
            Regression.with_gaps(x["x"], y, self.observation_matrix, self.observation_covariance),
        )

    def m_step(self, statistics: Any, fixed: frozenset[str] = frozenset()) -> dict[str, Array]:
        moves, dynamics, seen = statistics
        a, q = jax.vmap(
            lambda own, *present: own.maximum(*present, "transition_matrices" in fixed)
        )(dynamics, self.transition_matrices, self.transition_covariances)
        present = (self.observation_matrix, self.observation_covariance)
        c, r = seen.maximum(*present, "observation_matrix" in fixed)
        return {
            "transition_probs": _best_probs(moves, self.transition_probs),
            "transition_matrices": a,
            "transition_covariances": q,
            "observation_matrix": c,
            "observation_covariance": r,
        }
