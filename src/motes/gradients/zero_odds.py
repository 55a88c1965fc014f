"""A warning for a parameter that sets a probability or a rate to exactly 0.

What has probability 0 is never drawn, and has no weight, so no gradient sees what it would add if
the probability rose. That depends on the values, so this check runs with the gradient.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from motes.core import laws
from motes.core.dependence import trace_dependencies, union
from motes.core.model import Model
from motes.core.parameters import parameters
from motes.core.timeline import Step, Timeline
from motes.distributions import (
    Bernoulli,
    Binomial,
    Categorical,
    Chain,
    Joint,
    Mixture,
    Multinomial,
    Poisson,
    Pushforward,
)
from motes.distributions.base import Distribution
from motes.distributions.intervals import Derived
from motes.dynamics import SubSteps
from motes.filters.call import Call
from motes.gradients.analysis import PartialGradientWarning, listing
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, is_traced
from motes.runtime.warning import warn

# A probability that has only rounded to 0 or 1, as a sigmoid does, has a slope below this.
_LEAST_SLOPE = 1e-5


def _odds(law: Distribution, *, is_drawn: bool) -> list[Array]:
    """The law's probabilities and mean counts, each of which rules out some value if it is 0."""
    match law:
        case Categorical() | Multinomial() if not law.is_logit:
            return [law.probabilities()]
        case Binomial() if not law.is_logit:
            return [law.total_count * law.chance, law.total_count * (1 - law.chance)]
        case Bernoulli() if not law.is_logit:
            return list(law.chances())
        case Derived():
            return _odds(law.law, is_drawn=is_drawn)
        case Chain():
            return _odds(law.typical(), is_drawn=is_drawn)
        case Poisson():
            return [law.rate]
        case SubSteps():
            return _odds(law.sub_law(law.x, law.step), is_drawn=is_drawn)
        case Joint() | Mixture() | Pushforward():
            # A mixture's density has the derivative in a weight of 0, but its draws do not.
            parts = [*law.parts, law.choice] if is_drawn and isinstance(law, Mixture) else law.parts
            return [odds for part in parts for odds in _odds(part, is_drawn=is_drawn)]
    return []


def _odds_of_step(model: Model, parent: PyTree, x: PyTree, step: Step) -> tuple[list, list]:
    transition, observation = laws.transition(model, parent, step), laws.observation(model, x, step)
    return _odds(transition, is_drawn=True), _odds(observation, is_drawn=False)


def _with_values(model: Model, values: dict[str, Array]) -> Model:
    leaves, structure = jax.tree.flatten(model)
    for parameter in parameters(model):
        leaves[parameter.position] = values.get(parameter.name, leaves[parameter.position])
    return structure.unflatten(leaves)


@filter_jit
def _moves_zero_odds(
    model: Model, timeline: Timeline, names: tuple[str, ...]
) -> dict[str, Bool[Array, ""]]:
    """For each of `names` that sets a probability or a rate, whether it moves one that is 0."""
    leaves, x = jax.tree.leaves(model), laws.any_state(model, timeline)
    values = {one.name: leaves[one.position] for one in parameters(model) if one.name in names}

    def first_odds(model: Model) -> list[Array]:
        return _odds(laws.initial(model, timeline.opening()), is_drawn=True)

    def any_odds(values: dict[str, Array]) -> PyTree:
        varied = _with_values(model, values)
        return first_odds(varied), _odds_of_step(varied, x, x, timeline.row(0).step)

    relevant = union(trace_dependencies(any_odds, (values,), sorted(values), frozenset())).smooth
    if not relevant:
        return {}
    parents, states, rows = laws.pilot(model, timeline)
    num_states = np.prod(jax.tree.leaves(states)[0].shape[:2])

    def total_of_zeros(values: dict[str, Array]) -> Array:
        varied = _with_values(model, values)
        of_step = functools.partial(_odds_of_step, varied)
        of_transition, of_observation = jax.vmap(jax.vmap(of_step, (0, 0, None)))(
            parents, states, rows.step
        )
        of_transition = [one[0 if timeline.moves_first else 1 :] for one in of_transition]
        odds = jnp.concatenate(
            [one.ravel() for one in (*first_odds(varied), *of_transition, *of_observation)]
        )
        # The coefficients differ so that the slopes of two entries cannot cancel.
        coefficients = np.random.default_rng(0).uniform(1, 2, odds.size) / num_states
        return jnp.sum(jnp.where(odds == 0, coefficients * odds, 0))

    slopes = jax.grad(total_of_zeros)({name: values[name] for name in values if name in relevant})
    return {name: jnp.any(jnp.abs(slope) > _LEAST_SLOPE) for name, slope in slopes.items()}


def _warn(flags: dict[str, Array]) -> None:
    if names := frozenset(name for name, flag in flags.items() if flag):
        warn(
            f"The gradient in {listing(names)} misses its effect through a probability or a rate "
            "that is exactly 0, since no particle shows what a rise would add. Only the entries "
            "that would move it from 0 are affected. Hold those fixed, or start them above 0.",
            PartialGradientWarning,
        )


@eqx.filter_custom_jvp
def _watched(model: Model, subject: tuple[Model, Timeline]) -> Model:
    return model


@_watched.def_jvp
def _(primals: tuple[Model, tuple[Model, Timeline]], tangents: tuple) -> tuple[Model, Model]:
    arrays, rest = eqx.partition(primals[1], eqx.is_array)
    names = tuple(one.name for one in parameters(eqx.filter(tangents[0], eqx.is_inexact_array)))
    model, timeline = eqx.combine(lax.stop_gradient(arrays), rest)
    # A traced warning would take a host callback, which `jax.export` refuses.
    if not is_traced(jnp.zeros(())):
        flags = _moves_zero_odds(model, timeline, names)
        if all(concrete(flag) is not None for flag in flags.values()):
            _warn(flags)
    return primals[0], tangents[0]


def watch_zero_odds(model: Model, call: Call) -> Model:
    """The same model, whose derivative warns if it misses a probability or rate of 0 here."""
    return _watched(model, (call.model, call.timeline))
