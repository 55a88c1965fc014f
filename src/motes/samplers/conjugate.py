"""Checks and calls for the user's `draw` of θ given a path, and for its sufficient statistics."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import all_of
from motes.gradients.analysis import direct
from motes.gradients.joint import analysis_of
from motes.priors.parameterisation import Parameterisation, Position
from motes.runtime.tracing import select
from motes.samplers.base import InferenceProblem
from motes.smoothers.sums import term_of


def checked_values(parameterisation: Parameterisation, drawn: Any) -> dict[str, Array]:
    """What `draw` returned, checked and reshaped as values of parameters that have a prior."""
    like = parameterisation.space.values(parameterisation.space.model)
    if not (isinstance(drawn, dict) and all(map(eqx.is_array_like, drawn.values()))):
        raise TypeError(
            f"`draw` must return a dict of new values by name, but gave {drawn!r:.60}. Sample a "
            "distribution with its .sample(key)."
        )
    if drawn and (unseen := [*parameterisation.hyperparameters, *parameterisation.derived]):
        raise ValueError(
            f"`draw` sees only the model, and so not the part `{unseen[0]}` of the prior. Use "
            "PMMH(), SMC2(), or ParticleGibbs() with no `draw`."
        )
    for name, value in drawn.items():
        if name not in like:
            raise ValueError(
                f"`draw` sets {name!r}, but `prior` names {list(like)}. Give it the prior that "
                "the draw assumes."
            )
        if jnp.size(value) != like[name].size:
            raise ValueError(
                f"`draw` must give `{name}` a value of shape {like[name].shape}, but gives one of "
                f"shape {jnp.shape(value)}."
            )
    return {name: jnp.reshape(value, like[name].shape) for name, value in drawn.items()}


def replaced(
    parameterisation: Parameterisation, position: Position, drawn: Any
) -> tuple[Position, Bool[Array, ""]]:
    """The position with the values from `draw`, unless they are invalid; and whether they are."""
    values = checked_values(parameterisation, drawn)
    if values and not parameterisation.is_independent:  # A support may depend on what was drawn.
        values = parameterisation.values(position) | values
    new = parameterisation.locate(values, position)
    usable = all_of(map(jnp.isfinite, [*new.values(), parameterisation.log_density(new)]))
    return select(usable, new, position), ~usable


def failures(count: int) -> str:
    return (
        f"`draw` gave NaN, or a value that the prior or a constraint rules out, {count:,} times, "
        "and the old values were kept. Draw from the law cut to that range, and allow for the NaN "
        "in missing observations."
    )


def term(
    statistics: Callable[..., Any], model: Model, parent: PyTree, x: PyTree, row: Row
) -> PyTree:
    """One row's term of the sufficient statistics. With no transition to it, `x_prev` is None."""
    later_term = term_of(statistics, model, parent, x, row)
    if row.moves is True:
        return later_term
    try:
        first_term = term_of(lambda _, *rest: statistics(None, *rest), model, x, x, row)
    except (TypeError, AttributeError) as error:
        raise TypeError(
            "No transition leads to the first row, so there `statistics` gets None for `x_prev`. "
            "Add a branch `if x_prev is None:` with that row's terms, and any of the initial law's."
        ) from error
    if laws.describe(first_term) != laws.describe(later_term):
        raise ValueError(
            f"`statistics` gives {laws.describe(first_term)} at the first row, and "
            f"{laws.describe(later_term)} at the others. Give both the same structure and shapes."
        )
    return select(row.moves, later_term, first_term)


def in_initial(problem: InferenceProblem) -> frozenset[Hashable]:
    """The names of the parameters with a prior that the initial law depends on."""
    initial = analysis_of(problem.call, problem.parameterisation.space).initial
    dependencies = map(direct, (*initial.draw, initial.choices, initial.arguments))
    return frozenset().union(*(dependency.smooth | dependency.rough for dependency in dependencies))


def added(sums: PyTree, terms: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, sums, terms)
