"""Look-ahead over several observations (Lin, Chen and Liu 2013).

For a horizon of H rows, the auxiliary weight approximates p(y_{t:t+H-1} | x_{t-1}). Let G(z) be the
product of g(y_s | x_s) over those rows, along the path from x_{t-1} that has the noise z:

    All noise normal   η_t = G(m) exp(-|m|^2 / 2) det(P)^(-1/2)
    Otherwise          η_t ∝ sqrt(sum_k G(z_k)),    for 16 pilot paths z_k

The first is Laplace's approximation, with m the mode of log G(z) - |z|^2 / 2 and P the negative
Hessian there. The square root in the second flattens a noisy estimate. The particle step corrects
for any positive η, so neither choice biases the likelihood.
"""

from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import Scalar, any_observed, log_sum
from motes.engine.weights import Cloud
from motes.gaussian.guides import find_mode
from motes.lookaheads.base import AuxiliaryWeights, Lookahead, defensive_mixture
from motes.lookaheads.predictions import context_of, has_other_noise
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, per_particle
from motes.numerics.small import total
from motes.proposals.base import Proposal
from motes.runtime import memory
from motes.runtime.tracing import masked_stop_gradient

_PILOTS = 16


@final
class MultiStep(Lookahead):
    """The likelihood of the next few rows given each particle (Lin, Chen and Liu 2013).

    It acts at missing rows too. So where several rows of dynamics lie between observations, it
    looks to the next observation at each (Del Moral and Murray 2015). It helps the likelihood and
    the smoothed paths; a filter mean just before an outlier becomes noisier.

    If all the noise of `transition` is normal, the likelihood is Laplace's approximation, at a cost
    for each particle that is cubic in the number of normals within the horizon. Otherwise the
    square root of an average over 16 simulations stands for it. About a tenth of the offspring are
    chosen without the look-ahead. With `state=` it sees only the rows of each call, so a series
    that is filtered in pieces matches a single run only in expectation.

    Args:
        horizon: How many rows to look at, the coming one included.
        fn: `fn(model, x, y, steps)` gives a log-weight of your own for the state `x` before those
            rows. They are stacked in `y` and `steps`; `y` is NaN where missing or past the end.
    """

    horizon: int = eqx.field(static=True)
    fn: Callable[..., Any] | None
    _timeline: Timeline | None = eqx.field(repr=False)
    acts_at_gaps: ClassVar[bool] = True

    def __init__(self, horizon: int, fn: Callable[..., Any] | None = None) -> None:
        self.horizon = options.whole_number(horizon, "horizon")
        self.fn = None if fn is None else options.function(fn, "fn", "model", "x", "y", "steps")
        self._timeline = None

    def _require_room(self, num_bytes: int, arguments: PyTree) -> None:
        what = f"Looking {self.horizon:,} rows ahead"
        memory.require(num_bytes, what, "Lower `horizon` or `num_particles`.", arguments=arguments)

    def planned(self, timeline: Timeline) -> "MultiStep":
        self._require_room(self.horizon * memory.size_of(timeline.row(0).y), ())
        return eqx.tree_at(lambda one: one._timeline, self, timeline, is_leaf=lambda x: x is None)

    def _rows(self, row: Row) -> Row:
        """The rows within the horizon. `moves` is false for any that are past the end."""
        timeline = self._timeline
        assert timeline is not None, "The filter must be planned first."

        def at(position: Array) -> Row:
            later = timeline.row(jnp.minimum(position, timeline.length - 1))
            return later._replace(moves=position < timeline.length)

        first = row.step.index - timeline.row(0).step.index
        return jax.vmap(at)(first + jnp.arange(self.horizon))

    def sees_anything(self, row: Row) -> Bool[Array, ""]:
        rows = self._rows(row)
        return jnp.any(rows.moves & jax.vmap(any_observed)(rows.y))

    def log_weights(
        self, model: Model, proposal: Proposal, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> AuxiliaryWeights:
        rows, context = self._rows(row), context_of(model, key, take(cloud.particles, 0), row)
        if (fn := self.fn) is not None:
            template = laws.observation(model, context.like, row.step).template()
            y = jax.vmap(lambda row: laws.conform(_blanked(row), template))(rows)
            return jax.vmap(lambda x: options.log_weight(fn(model, x, y, rows.step), "fn"))(
                cloud.particles
            )

        def by_laplace(x: PyTree) -> Scalar:
            def log_joint(noise: Array) -> Scalar:
                log_likelihood = _log_likelihood(
                    model, key, x, rows, noise.reshape(self.horizon, -1)
                )
                return log_likelihood - total(noise**2) / 2

            guide = find_mode(log_joint, self.horizon * context.law.noise_size()).or_standard()
            return log_joint(guide.mean) + guide.log_det

        def by_pilots(x: PyTree) -> Scalar:
            # All particles share the pilots' random numbers, so noise hardly affects their ranking.
            keys = per_particle(derive(key, Stream.PILOT), _PILOTS)
            log_likelihoods = jax.vmap(lambda key: _log_likelihood(model, key, x, rows, None))(keys)
            # In a tail one pilot dominates, and the average is too sharp. Its square root gives
            # under a third of the variance in the log-likelihood, on a series with outliers.
            return log_sum(jnp.where(log_likelihoods < jnp.inf, log_likelihoods, -jnp.inf)) / 2

        is_normal = context.law.noise_size() > 0 and not has_other_noise(context)
        # Each particle has a Hessian and its factor, or a likelihood for each pilot at each row.
        entries_per_particle = (
            2 * (self.horizon * context.law.noise_size()) ** 2
            if is_normal
            else _PILOTS * self.horizon
        )
        self._require_room(entries_per_particle * memory.size_of(cloud.weights.log), cloud)
        return defensive_mixture(
            jax.vmap(by_laplace if is_normal else by_pilots)(cloud.particles), cloud
        )


def _blanked(row: Row) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(row.moves, leaf, jnp.nan), row.y)


def _log_likelihood(
    model: Model, key: PRNGKeyArray, x: PyTree, rows: Row, noise: Array | None
) -> Scalar:
    """The sum of log g(y_s | x_s) over these rows, along one path from `x`."""

    def visit(x: PyTree, item: tuple[Row, Array | None]) -> tuple[PyTree, Scalar]:
        (step, y, exists), step_noise = item
        law = laws.transition(model, x, step)
        x = laws.draw_state(law, derive(key, Stream.STEP, step.index), x, step_noise).value
        log_g = laws.log_observation(
            model, masked_stop_gradient(x, exists & any_observed(y)), y, step
        )
        return x, jnp.where(exists, log_g, 0).astype(float)

    return lax.scan(visit, x, (rows, noise))[1].sum()
