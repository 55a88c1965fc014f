"""A model's three laws as algorithms use them: of one state type, and checked against the data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from motes.core.advice import called, describe
from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.distributions.adapters import adopt
from motes.distributions.base import Distribution, Draw, Scalar, all_of, any_observed
from motes.numerics.keys import Stream, derive
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, is_concrete, masked_stop_gradient, select

# A pilot simulation has so many paths, and visits at most so many rows.
_PILOT_PATHS, _PILOT_ROWS = 16, 32


def initial(model: Model, step: Step) -> Distribution:
    return adopt(called(model, "initial", step), "What `initial` returns")


def transition(model: Model, x: PyTree, step: Step) -> Distribution:
    return adopt(called(model, "transition", x, step), "What `transition` returns")


def observation(model: Model, x: PyTree, step: Step) -> Distribution:
    return adopt(called(model, "observation", x, step), "What `observation` returns")


def require_sampler(law: Distribution, method: str) -> Distribution:
    if not law.has_sampler():
        raise TypeError(
            f"`{method}` must be sampled here, but returns a law with no sampler. Use a named "
            "distribution or Simulator(fn) in place of Density(fn)."
        )
    return law


def is_regular(law: Distribution) -> bool:
    """Whether the law has a density, with no real-valued part that is certain."""
    return law.has_density() and not law.is_singular()


def is_singular(model: Model, timeline: Timeline) -> bool:
    """Whether the transition's density is degenerate at these values of the parameters.

    It is if a scale is 0, or a covariance is singular up to rounding, anywhere in a pilot
    simulation. The answer is False under `jit` or `vmap`, and for a law that never has a density.
    """
    if not is_concrete((model, timeline)):
        return False
    arrays, rest = eqx.partition((model, timeline), eqx.is_array)
    found = _meets_degenerate_law(*eqx.combine(lax.stop_gradient(arrays), rest))
    return bool(concrete(found))


@filter_jit
def _meets_degenerate_law(model: Model, timeline: Timeline) -> Bool[Array, ""]:
    if not is_regular(transition(model, any_state(model, timeline), timeline.row(0).step)):
        return jnp.array(False)

    def is_degenerate(x: PyTree, row: Row) -> Array:
        return transition(model, x, row.step).is_degenerate() & row.moves

    parents, _, rows = pilot(model, timeline)
    return jax.vmap(jax.vmap(is_degenerate, (0, None)))(parents, rows).any()


def pilot(model: Model, timeline: Timeline) -> tuple[PyTree, PyTree, Row]:
    """A short simulation with a fixed key, over rows that are spread along the series.

    It returns the states before and at each of those rows, by row and then by path, and the rows.
    """
    like, count = state_template(model, timeline), min(timeline.num_rows, _PILOT_ROWS)
    keys = jax.random.split(jax.random.key(0), (count + 1, _PILOT_PATHS))
    stride = jnp.maximum(jnp.asarray(timeline.length) // count, 1)
    # The first two rows are both kept, because the first transition leads to one of them.
    places = jnp.arange(count)
    places = jnp.minimum(jnp.where(places < 2, places, places * stride), timeline.length - 1)

    def visit(parents: PyTree, given: tuple[Array, PRNGKeyArray]) -> tuple[PyTree, tuple]:
        row = timeline.row(given[0])

        def moved(x: PyTree, key: PRNGKeyArray) -> PyTree:
            return draw_state(transition(model, x, row.step), key, like).value

        states = select(row.moves, jax.vmap(moved)(parents, given[1]), parents)
        return states, (parents, states, row)

    law = initial(model, timeline.opening())
    first = jax.vmap(lambda key: draw_state(law, key, like).value)(keys[0])
    return lax.scan(visit, first, (places, keys[1:]))[1]


def state_template(model: Model, timeline: Timeline) -> PyTree:
    """The shapes and dtypes of a state."""
    step = timeline.opening()
    return chain_template(initial(model, step), lambda x: transition(model, x, step))


def chain_template(first: Distribution, law_after: Callable[[PyTree], Distribution]) -> PyTree:
    """The initial law's shapes and dtypes, promoted to hold the transition's."""
    template = require_sampler(first, "initial").template()
    while True:
        following = jax.eval_shape(
            lambda x: require_sampler(law_after(x), "transition").sample(jax.random.key(0)),
            template,
        )
        if describe(following) != describe(template):
            raise ValueError(
                f"`initial` gives states like {describe(template)}, but `transition` gives "
                f"{describe(following)}. Give both the same structure and shapes."
            )
        promoted = jax.tree.map(
            lambda a, b: jax.ShapeDtypeStruct(a.shape, jnp.result_type(a, b)), template, following
        )
        if jax.tree.leaves(promoted) == jax.tree.leaves(template):
            return promoted
        template = promoted


def cast(x: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, kind: jnp.asarray(leaf, kind.dtype), x, like)


def any_state(model: Model, timeline: Timeline) -> PyTree:
    """A state at which to trace the model, for what does not depend on its value."""
    return jax.tree.map(jnp.zeros_like, state_template(model, timeline))


def draw_state(
    law: Distribution, key: PRNGKeyArray, like: PyTree, noise: Array | None = None
) -> Draw:
    """A draw with the dtypes of `like`, from the leading entries of `noise` if that is given."""
    if noise is None:
        drawn = law.draw(key)
    else:
        drawn = law.draw_with(derive(key, Stream.BESIDE_NOISE), noise[: law.noise_size()])
    return drawn._replace(value=cast(drawn.value, like))


def is_valid(x: PyTree) -> Bool[Array, ""]:
    """Whether no entry is NaN or `+inf`. A `-inf` is in order, as the logarithm of nothing."""
    return all_of(leaf < jnp.inf for leaf in jax.tree.leaves(x) if eqx.is_inexact_array(leaf))


def conform(y: PyTree, template: PyTree) -> PyTree:
    """A row of observations in the shape that their law describes. Nothing is broadcast."""

    def mismatch() -> ValueError:
        return ValueError(
            f"`observation` describes values like {describe(template)}, but a row of `data` is "
            f"like {describe(y)}. Put time first, and give the law one entry for each column, as "
            "in Normal(jnp.full(n, loc), scale), or use a Joint with the same names as the data, "
            "which Data.from_frame(frame, observations={name: column, ...}) sets."
        )

    def reshaped(expected: Any, piece: Any) -> Any:
        if expected is None:
            return piece
        if not eqx.is_array(piece) or _squeezed(piece.shape) != _squeezed(expected.shape):
            raise mismatch()
        return piece.reshape(expected.shape)

    kinds, structure = jax.tree.flatten(template, is_leaf=lambda leaf: leaf is None)
    if isinstance(template, list) and isinstance(y, tuple):
        y = list(y)
    try:
        pieces = structure.flatten_up_to(y)
    except (ValueError, TypeError):
        raise mismatch() from None
    return structure.unflatten(map(reshaped, kinds, pieces))


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def require_density(law: Distribution) -> Distribution:
    if not law.has_density():
        raise TypeError(
            "A particle filter needs the density of `observation`, which returns a law with none. "
            "Use a named distribution or Density(fn). KalmanFilter() takes a linear Pushforward of "
            "normal noise, and motes.simulate needs no density."
        )
    return law


def log_observation(model: Model, x: PyTree, y: PyTree, step: Step) -> Scalar:
    """The log-density of what is observed in this row, and exactly 0 if nothing is."""
    law = require_density(observation(model, x, step))
    return jnp.where(any_observed(y), law.observed_log_prob(conform(y, law.template())), 0)


def log_observations(model: Model, particles: PyTree, row: Row) -> Float[Array, " particles"]:
    """The observation log-densities, with no derivative at all from a missing row."""
    model, particles, step = masked_stop_gradient((model, particles, row.step), any_observed(row.y))
    return jax.vmap(lambda x: log_observation(model, x, row.y, step))(particles)
