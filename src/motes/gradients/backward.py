"""The score by Fisher's identity, averaged over N paths through the filter's particles.

With x_t^i the state of path i, and the gradient in θ:

    ∇l ≈ 1/N sum_i [∇log μ(x_0^i) + sum_t ∇log f(x_t^i | x_{t-1}^i) + sum_t ∇log g(y_t | x_t^i)]

The paths end at a systematic sample of the last cloud. `Path` follows their true ancestors back,
which is the O(N) estimator of Poyiadjis, Doucet and Singh (2011). `Backward` makes one Metropolis
move on the backward kernel at each step (Dau and Chopin 2023). It also adds the control variate of
`motes.gradients.noncentring`, which neither paper has, to lower the variance.
"""

import abc
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import Distribution, Scalar
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.filters.particle.base import FeynmanKacFilter
from motes.gradients import noncentring
from motes.gradients.analysis import DependencyAnalysis
from motes.gradients.base import Redraw, ReversePassGradient, Term, inner_product, real_part
from motes.gradients.fisher import Fisher, redraws_initial
from motes.numerics.ancestors import take
from motes.runtime.tracing import masked_stop_gradient, select
from motes.smoothers.backward_kernel import log_transitions
from motes.smoothers.backward_sampling import metropolis_step
from motes.smoothers.genealogy import Genealogy
from motes.smoothers.history import Record
from motes.smoothers.paths import Paths, final_indices

_FEWEST_PATHS, _PARTICLES_PER_PATH = 128, 8


class _PathsWithAdjoint(eqx.Module):
    """The particle index and the state of each path at one time step, with its adjoint."""

    indices: Int32[Array, " paths"]
    states: PyTree
    adjoint: PyTree | None
    """The derivative in `states` of the terms after them, if anything will need it."""
    coefficients: list[Array]
    """The running average of the non-centring coefficients. It is empty if the score is centred."""
    redraws: bool = eqx.field(static=True)
    """Whether the first state is differentiated through its draw."""


class _AlongPaths(Fisher, ReversePassGradient):
    """The mean, over N paths, of the gradient of the log-density of path and data."""

    centred: eqx.AbstractVar[bool]

    def check_filter(self, algorithm: FeynmanKacFilter, analysis: DependencyAnalysis) -> None:
        super().check_filter(algorithm, analysis)
        if not algorithm.keeps_parents:
            raise TypeError(
                f"{type(self).__name__}() starts from each particle's own parent, which this "
                "filter's moves replace. Pass gradient=motes.gradients.Marginal(), or none."
            )

    def num_paths(self, num_particles: int) -> int:
        return num_particles

    @abc.abstractmethod
    def step_back(self, call: Call, paths: Paths, record: Record, row: Row) -> Paths: ...

    def start(self, call: Call, analysis: DependencyAnalysis, cloud: Cloud) -> _PathsWithAdjoint:
        indices = final_indices(call, cloud, self.num_paths(len(cloud.weights.log)))
        states, redraws = take(cloud.particles, indices), redraws_initial(analysis)
        coefficients = []
        if not self.centred and analysis.is_smooth_in_state:
            coefficients = noncentring.no_coefficients(
                call.model, take(states, 0), call.timeline.opening()
            )
        adjoint = (
            jax.tree.map(jnp.zeros_like, real_part(states)) if coefficients or redraws else None
        )
        return _PathsWithAdjoint(indices, states, adjoint, coefficients, redraws)

    def backward_step(self, call: Call, trace: _PathsWithAdjoint, record: Record, row: Row) -> Term:
        adjoint = non_centring = None
        # Choose each path's parent.
        chosen = self.step_back(call, Paths(trace.indices, trace.states), record, row)
        # Add this step's observation to the adjoint, and fit the non-centring coefficients.
        if trace.adjoint is not None:
            observation_gradient = eqx.filter_grad(
                lambda x: laws.log_observations(call.model, x, row).sum()
            )
            adjoint = jax.tree.map(jnp.add, trace.adjoint, observation_gradient(trace.states))
        if trace.coefficients:
            paths = (chosen.states, trace.states, eqx.combine(adjoint, trace.states))
            non_centring = noncentring.NonCentring.of(
                lambda x: laws.transition(call.model, x, row.step), *paths, trace.coefficients
            )

        def objective(model: Model, row: Row, parents: PyTree) -> Scalar:
            masked_model, before, step = masked_stop_gradient((model, parents, row.step), row.moves)
            log_f = log_transitions(masked_model, before, trace.states, step)
            if non_centring is not None:
                log_f += non_centring.correction(
                    lambda x: laws.transition(masked_model, x, step), before
                )
            log_g = laws.log_observations(model, trace.states, row)
            return jnp.mean(jnp.where(row.moves, log_f, 0) + log_g)

        def resume(derivatives: PyTree) -> _PathsWithAdjoint:
            earlier = None
            if adjoint is not None:
                count = len(trace.indices)
                earlier = select(row.moves, jax.tree.map(lambda x: x * count, derivatives), adjoint)
            coefficients = [] if non_centring is None else non_centring.running_average
            # With no transition a path keeps its state, which a filter's move may have replaced.
            states = select(row.moves, chosen.states, trace.states)
            return _PathsWithAdjoint(chosen.indices, states, earlier, coefficients, trace.redraws)

        return Term(objective, chosen.states, resume)

    def opening(self, trace: _PathsWithAdjoint, law: Distribution, redraw: Redraw) -> Scalar:
        if not trace.redraws:
            terms = jax.vmap(law.log_prob)(trace.states)
            if trace.coefficients:
                paths = (None, trace.states, eqx.combine(trace.adjoint, trace.states))
                terms += noncentring.NonCentring.of(lambda _: law, *paths, None).correction(
                    lambda _: law, None
                )
            return jnp.mean(terms)
        drawn = redraw(trace.indices)
        return jnp.mean(drawn.log_choices) + inner_product(trace.adjoint, drawn.value) / len(
            trace.indices
        )


@final
class Backward(_AlongPaths):
    """The mean, over N smoothed paths, of the gradient of the log-density of path and data.

    Each path steps back by one Metropolis move from its true ancestor (Dau and Chopin 2023), so
    paths do not coalesce, and the variance grows as T / N rather than T^2 / N. The bias is of
    order T / N. It needs a density for `transition`, whose support no parameter moves. Costs
    O(N T) in time. Memory is O(N T) for a short series, and O(N sqrt(T)) for a long one.

    Where the transition has normal or log-normal noise and the model shows no jump in the state,
    each step is partly differentiated along its noise, in the proportion that minimises the error.

    Args:
        centred: Hold the states fixed throughout, which is quicker and noisier.
    """

    centred: bool = eqx.field(static=True)

    def __init__(self, *, centred: bool = False) -> None:
        self.centred = options.flag(centred, "centred")

    def step_back(self, call: Call, paths: Paths, record: Record, row: Row) -> Paths:
        return metropolis_step(call, paths, record, row, None)[0]


@final
class FewPaths(_AlongPaths):
    """`Backward` on a fraction of the paths, so that it costs about as much as the filter does.

    Particle MALA needs many particles for its likelihood, and far fewer paths for a useful drift.
    """

    centred: bool = eqx.field(static=True, default=False, init=False)

    def num_paths(self, num_particles: int) -> int:
        return min(max(num_particles // _PARTICLES_PER_PATH, _FEWEST_PATHS), num_particles)

    def step_back(self, call: Call, paths: Paths, record: Record, row: Row) -> Paths:
        return metropolis_step(call, paths, record, row, 1)[0]


@final
class Path(_AlongPaths):
    """Fisher's identity on the genealogy (Poyiadjis, Doucet and Singh 2011).

    It needs what `Backward` does, and is the quickest. The bias is of order T / N, but the paths
    coalesce, so the variance grows as T^2 / N.
    """

    centred: bool = eqx.field(static=True, default=True, init=False, repr=False)

    def step_back(self, call: Call, paths: Paths, record: Record, row: Row) -> Paths:
        return Genealogy().backward_step(call, paths, record, row)[0]
