"""The forward algorithm for hidden Markov models (Baum and Petrie 1966).

With W_t^i = p(x_t = i | y_{1:t}) for each of the K states:

    P_t^j = sum_i W_{t-1}^i f(j | i)        predict
    w_t^j = P_t^j g(y_t | j)                update
    l_t   = l_{t-1} + log sum_j w_t^j

If no transition leads to the first observation, P_1 is the initial law μ. The recursion runs in
logarithms. The belief is a `Cloud` whose particles are the K states.
"""

import math
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions import Bernoulli, Categorical, Chain, Joint, Mixture
from motes.distributions.base import Distribution, log_sum
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud, Weights, combine
from motes.filters import residuals
from motes.filters.base import Filter
from motes.filters.particle.base import require_marginal
from motes.gaussian.normal import unflatten
from motes.runtime import needs
from motes.runtime.tracing import masked_stop_gradient

_MOST_LOST = 1e-4
"""The probability that may leave the listed states in one step. It is well above rounding."""


@final
class FiniteStateFilter(Filter):
    """The exact filter for a state with finitely many values (Baum and Petrie 1966).

    Every entry of the state must be an integer from 0, and every law needs a density. `mean` and
    `variance` are those of the integers; `save="particles"` gives each state's probability.
    It needs no key. Costs O(T K^2), for K combinations of values. A probability of exactly 0 is
    taken to be structural, and has no derivative.

    Args:
        num_states: How many values each entry takes: one number, or one for each leaf of the state,
            in its structure. A `Categorical` says so itself. If more than 1e-4 of the probability
            leaves those values in a step, that is an error. Less is dropped, so list every state
            that an observation could point to.
    """

    _counts: tuple[int, ...] = eqx.field(static=True)
    _structure: Any = eqx.field(static=True, repr=False)
    is_random: ClassVar[bool] = False
    is_exact: ClassVar[bool] = True
    smoothing: ClassVar = "ffbsm"

    def __init__(self, num_states: PyTree[int] = None) -> None:
        counts, self._structure = jax.tree.flatten(num_states)
        self._counts = tuple(options.whole_number(count, "num_states") for count in counts)

    def _counts_for(self, x: PyTree, initial: Distribution, transition: Distribution) -> list[int]:
        """How many values the entries of each leaf take."""
        leaves, structure = jax.tree.flatten(x)
        if jax.tree_util.treedef_is_leaf(self._structure) and self._counts:
            return list(self._counts) * len(leaves)
        if self._counts and self._structure != structure:
            raise ValueError(
                f"`num_states` must be one number, or one for each leaf of {laws.describe(x)}."
            )
        counts = self._counts or list(map(max, _counts(initial), _counts(transition)))
        if not all(counts):
            raise TypeError(
                "FiniteStateFilter cannot tell how many values this state takes, as it can from a "
                "Categorical. Give FiniteStateFilter(num_states), or use ParticleFilter()."
            )
        return list(counts)

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        x, initial = laws.any_state(model, timeline), laws.initial(model, timeline.opening())
        transition = laws.transition(model, x, timeline.row(0).step)
        if any(map(eqx.is_inexact_array, jax.tree.leaves(x))):
            raise TypeError(
                "FiniteStateFilter needs a state of integers, but this one has real leaves. Use "
                "RaoBlackwellizedFilter() if it is linear-Gaussian in them, or ParticleFilter()."
            )
        for method, law in (("initial", initial), ("transition", transition)):
            if not law.has_density():
                raise TypeError(
                    f"FiniteStateFilter needs the probabilities of `{method}`, which returns a law "
                    "with no density. Use a Categorical, or ParticleFilter()."
                )
        pairs = zip(jax.tree.leaves(x), self._counts_for(x, initial, transition), strict=True)
        shape = [count for leaf, count in pairs for _ in range(leaf.size)]
        needs.finite_states(math.prod(shape), (model, timeline))
        grid = jnp.asarray(np.indices(shape).reshape(len(shape), -1).T)
        states = jax.vmap(lambda vector: laws.cast(unflatten(vector, x), x))(grid)
        log_initial = jax.vmap(initial.log_prob)(states).astype(float)
        return StepResult(
            Cloud(states, Weights.of(log_initial)), fault=_fault(log_initial, Fault.INITIAL)
        )

    def step(self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row) -> StepResult:
        states, log_prior = belief.particles, belief.weights.log_relative()
        masked_model, step = masked_stop_gradient((model, row.step), row.moves)

        def log_transitions(x: PyTree) -> Array:
            return jax.vmap(laws.transition(masked_model, x, step).log_prob)(states)

        # Predict, in logarithms: an observation may revive a state whose probability underflows.
        log_joint = jnp.where(
            (log_prior == -jnp.inf)[:, None],
            -jnp.inf,
            log_prior[:, None] + jax.vmap(log_transitions)(states),
        )
        log_predicted = jnp.where(row.moves, log_sum(jnp.where(row.moves, log_joint, 0)), log_prior)
        # Update.
        log_g = laws.log_observations(model, states, row)
        weights = Weights.of(combine(log_predicted, log_g, jnp.ones(len(log_prior), bool)))
        fault = _fault(log_predicted - math.log(len(log_prior)), Fault.TRANSITION)
        fault = jnp.where(fault == Fault.NONE, weights.fault(), fault)
        return StepResult(Cloud(states, weights), weights.log_mean(), fault, log_predicted)

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row, outcome: StepResult
    ) -> Array:
        predicted = Cloud(belief.particles, Weights.of(outcome.detail))
        return residuals.from_states(model, key, predicted, row)

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        require_marginal(model, timeline, row)


def _fault(log_probabilities: Array, method: Fault) -> Array:
    """The fault if the probabilities are not finite, or too much has left the listed states."""
    log_total = log_sum(log_probabilities)
    return fault_if(~(log_total < jnp.inf), method, fault_if(log_total < -_MOST_LOST, Fault.ESCAPE))


def _counts(law: Distribution) -> list[int]:
    """How many values each leaf can take, or 0 where the law does not show it."""
    match law:
        case Categorical():
            return [law.chances.shape[-1]]
        case Bernoulli():
            return [2]
        case Chain():
            return _counts(law.typical())
        case Joint():
            return [count for part in law.parts for count in _counts(part)]
        case Mixture():
            return [max(counts) for counts in zip(*map(_counts, law.parts), strict=True)]
    return [2 if leaf.dtype == bool else 0 for leaf in jax.tree.leaves(law.template())]
