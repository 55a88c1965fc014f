"""Storvik's filter (Storvik 2002) and particle learning (Carvalho et al. 2010).

The law of θ given a path depends only on a sum S_t = S_{t-1} + s(x_{t-1}, x_t, y_t), which each
particle carries. The user's `statistics` is s, and `draw` samples p(θ | S). One step is:

    Storvik, with no look-ahead            Particle learning, with a look-ahead weight v_t
    resample on W_{t-1}                    resample on W_{t-1} v_t(x_{t-1}, θ)
    θ   ~ p(. | S_{t-1})
    x_t ~ q(. | x_{t-1}, y_t, θ)           x_t ~ q(. | x_{t-1}, y_t, θ)
    w_t = f g / q                          w_t = f g / (q v_t)
    S_t = S_{t-1} + s(x_{t-1}, x_t, y_t)   S_t = S_{t-1} + s(x_{t-1}, x_t, y_t)
                                           θ   ~ p(. | S_t)

Carvalho et al. take v_t = p(y_t | x_{t-1}, θ) and the optimal q, so that the w_t are equal. Here
the weights correct for any v_t and q, and the filter's trigger says when to resample.
"""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.timeline import Row
from motes.engine.weights import Cloud
from motes.filters.particle.augmented import JointParticle, Updated
from motes.gradients.analysis import listing
from motes.priors.parameterisation import Position
from motes.runtime.tracing import select
from motes.samplers import conjugate
from motes.samplers.base import InferenceProblem, first
from motes.samplers.history import Saver, checked_saver
from motes.samplers.online.base import Learner


class ConjugateLearner(Learner):
    """A method for parameters whose law, given a path, depends only on some sums along it."""

    statistics: eqx.AbstractVar[Callable[..., Any]]
    draw: eqx.AbstractVar[Callable[..., Any]]

    def term(self, problem: InferenceProblem, parent: PyTree, x: PyTree, row: Row) -> PyTree:
        return conjugate.term(self.statistics, problem.call.model, parent, x, row)

    def no_sums(self, problem: InferenceProblem, cloud: Cloud) -> PyTree:
        """Sufficient statistics of zero, for each particle."""
        if problem.call.timeline.data.start is not None and (
            names := conjugate.in_initial(problem)
        ):
            raise ValueError(
                f"{listing(names)} acts through `initial`, for which `statistics` gives no terms "
                "when the data have a `start`. Put a missing row at that time in its place."
            )
        x, size = first(cloud.particles.x), len(cloud.weights.log)
        like = jax.eval_shape(lambda: self.term(problem, x, x, problem.call.timeline.row(0)))
        return jax.tree.map(lambda leaf: lax.broadcast(jnp.zeros_like(leaf), (size,)), like)

    def redrawn(
        self, problem: InferenceProblem, key: PRNGKeyArray, position: Position, sums: PyTree
    ) -> tuple[Position, Bool[Array, ""]]:
        """A draw of θ given the sufficient statistics, and whether the user's `draw` failed."""
        parameterisation = problem.parameterisation
        drawn = self.draw(key, parameterisation.model(position), sums)
        if missing := set(parameterisation.names) - set(
            conjugate.checked_values(parameterisation, drawn)
        ):
            raise ValueError(
                f"`draw` leaves out {sorted(missing)}, which resampling would soon reduce to one "
                "value. Draw every parameter that has a prior, or use SMC2()."
            )
        return conjugate.replaced(parameterisation, position, drawn)


def checked_functions(statistics: Any, draw: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return (
        options.function(statistics, "statistics", "x_prev", "x", "y", "step"),
        options.function(draw, "draw", "key", "model", "sums"),
    )


@final
class ParticleLearning(ConjugateLearner):
    """A filter whose particles carry sufficient statistics, and draw their parameters from them.

    With a plain `ParticleFilter` this is the filter of Storvik (2002): draw, move, weigh. With a
    look-ahead it is particle learning (Carvalho et al. 2010): resample by the next observation,
    move, and then draw. The look-ahead `Predictive()` and the proposal `Laplace()` give that
    paper's form. Costs O(N) a row.

    It is consistent as N grows, but it degenerates along the series. The sums belong to paths, and
    resampling leaves few distinct paths far back. So the posterior grows too narrow, differs from
    run to run, and gives a log-evidence whose variance grows as T^2 (Kantas et al. 2015).

    Args:
        statistics: `statistics(x_prev, x, y, step)` gives a row's terms, as any pytree. Missing
            entries of `y` are NaN. At a first row that no transition leads to, `x_prev` is None.
        draw: `draw(key, model, sums)` gives a dict of new values by name, from their law given the
            sums and the prior. It may be a Gibbs sweep from the model's present values.
        save: As in `SMC2`.
    """

    statistics: Callable[..., Any]
    draw: Callable[..., Any]
    save: Saver

    def __init__(self, statistics: Any, draw: Any, *, save: Any = None) -> None:
        self.statistics, self.draw = checked_functions(statistics, draw)
        self.save = checked_saver(save)

    def opened(self, problem: InferenceProblem, cloud: Cloud) -> Cloud:
        return cloud._replace(
            particles=cloud.particles._replace(memory=self.no_sums(problem, cloud))
        )

    def rejuvenated(
        self,
        problem: InferenceProblem,
        key: PRNGKeyArray,
        old: JointParticle,
        row: Row,
        shared: Any,
        own: Any,
    ) -> Updated:
        # The look-ahead weight was computed at this parent's θ, so θ is drawn after the move.
        if self.filter(problem).lookahead is not None:
            return old, jnp.array(False)
        position, failed = self.redrawn(problem, key, old.position, old.memory)
        has_sums = row.step.index > 0
        return select(has_sums, old._replace(position=position), old), failed & has_sums

    def extended(
        self,
        problem: InferenceProblem,
        key: PRNGKeyArray,
        parent: JointParticle,
        x: PyTree,
        row: Row,
    ) -> Updated:
        sums = conjugate.added(parent.memory, self.term(problem, parent.x, x, row))
        if self.filter(problem).lookahead is None:
            return JointParticle(parent.position, x, sums), jnp.array(False)
        position, failed = self.redrawn(problem, key, parent.position, sums)
        return JointParticle(position, x, sums), failed
