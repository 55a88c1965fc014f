"""The joint log-density of a path and the data, one time step at a time.

log p(x_{0:T}, y_{0:T}) = log μ(x_0) + sum_t log f(x_t | x_{t-1}) + sum_t log g(y_t | x_t)
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.parameters import Space
from motes.core.timeline import Row, Step
from motes.distributions.base import Scalar, any_observed
from motes.filters.call import Call
from motes.filters.skeleton import SkeletonFilter, skeleton
from motes.gradients.analysis import DependencyAnalysis, analyse, listing
from motes.gradients.backward import Path
from motes.gradients.fisher import hidden_in_initial
from motes.runtime.tracing import masked_stop_gradient


def of_observation(model: Model, x: PyTree, row: Row) -> Scalar:
    model, x = masked_stop_gradient((model, x), any_observed(row.y))
    return laws.log_observation(model, x, row.y, row.step).astype(float)


def of_move(model: Model, parent: PyTree, x: PyTree, row: Row) -> Scalar:
    """log f(x_t | x_{t-1}) + log g(y_t | x_t), the term of a row that a transition leads to."""
    return laws.transition(model, parent, row.step).log_prob(x) + of_observation(model, x, row)


def of_initial(model: Model, x: PyTree, opening: Step) -> Scalar:
    """log μ(x_0). It is 0 for a law with no density, which `require_scores` allows if constant."""
    law = laws.initial(model, opening)
    return law.log_prob(x).astype(float) if laws.is_regular(law) else jnp.zeros(())


def of_first(model: Model, x: PyTree, row: Row, opening: Step) -> Scalar:
    """log μ(x_0) + log g(y_0 | x_0), the term of a row at which the initial law holds."""
    return of_initial(model, x, opening) + of_observation(model, x, row)


def analysis_of(call: Call, space: Space) -> DependencyAnalysis:
    """The analysis of how the likelihood depends on the free parameters."""
    is_free = (space.is_free(), jax.tree.map(lambda _: False, call.timeline))
    parts = eqx.partition((call.model, call.timeline), is_free)
    if isinstance(call.algorithm, SkeletonFilter):
        parts = [(skeleton(model), timeline) for model, timeline in parts]
    return analyse(*parts)


def require_scores(call: Call, space: Space, user: str, remedy: str) -> None:
    """Refuse a model in which the gradient of these terms misses part of a parameter's effect."""
    analysis = analysis_of(call, space)
    x, step = laws.any_state(call.model, call.timeline), call.timeline.row(0).step
    if not (
        analysis.transition_has_density and laws.is_regular(laws.observation(call.model, x, step))
    ):
        raise TypeError(
            f"{user} needs densities for `transition` and `observation`, and one of them returns "
            f"a Simulator, a Pushforward or a law with a Dirac in it. {remedy}"
        )
    hidden = analysis.transition.edges.smooth & analysis.essential | hidden_in_initial(analysis)
    if hidden:
        raise ValueError(
            f"{listing(hidden)} sets a state exactly, or an edge of its support, which {user} "
            f"cannot move. Hold it with `fixed=`. {remedy}"
        )
    Path().check_parameters(analysis)
