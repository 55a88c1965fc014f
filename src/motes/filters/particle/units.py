"""The units of a wide model, along the first axis of each leaf of its state and observation."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions import Chain, Dirichlet, Joint, Multinomial
from motes.distributions.adapters import Adapter
from motes.distributions.base import Distribution, Entrywise, is_observed

Blocks = int | tuple[tuple[int, ...], ...]


def checked_blocks(blocks: Any) -> Blocks:
    if not isinstance(blocks, Iterable) or np.isscalar(blocks):
        return options.whole_number(blocks, "blocks")
    lists = list(blocks)
    if not lists or not all(isinstance(one, Iterable) and len(list(one)) for one in lists):
        raise TypeError(
            "`blocks` must be the number of units in a block, or a list of lists of units, as in "
            f"[[0, 1], [2]], but is {blocks!r:.60}."
        )
    return tuple(tuple(options.whole_number(u, "blocks", least=0) for u in one) for one in lists)


def block_of_each(blocks: Blocks, num_units: int) -> np.ndarray:
    """The block that each unit belongs to."""
    if isinstance(blocks, int):
        return np.arange(num_units) // blocks
    units = [unit for block in blocks for unit in block]
    if sorted(units) != list(range(num_units)):
        raise ValueError(
            f"`blocks` must hold each of the {num_units} units once, counting from 0, but holds "
            f"{sorted(units)!r:.80}."
        )
    return np.repeat(np.arange(len(blocks)), list(map(len, blocks)))[np.argsort(units)]


def count_units(x: PyTree) -> int:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(x)}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            "BlockFilter needs the units along the first axis of each leaf of the state, but that "
            f"is like {laws.describe(x)}. Give each unit its own copy of a shared entry, or use "
            "ParticleFilter() or EnsembleKalmanFilter()."
        )
    return lengths.pop()[0]


def _terms(law: Distribution, y: PyTree) -> list[Array]:
    """The observed log-density, as arrays whose first axis is that of y."""
    match law:
        case Chain():
            filled = jax.tree.map(lambda leaf: jnp.where(is_observed(leaf), leaf, 0.5), y)
            terms = _terms(law.given(filled), y)
            return [jnp.where(law.reads_missing(y), jnp.nan, term) for term in terms]
        case Joint():
            pairs = zip(law.parts, law.structure.flatten_up_to(y), strict=True)
            return [term for part, piece in pairs for term in _terms(part, piece)]
        case Entrywise():
            return [law.observed_entries(y)]
        case Multinomial() if jnp.ndim(y) > 1:
            whole = (
                jnp.broadcast_to(law.total_count, y.shape[:-1]),
                jnp.broadcast_to(law.chances, y.shape),
            )
            by_unit = eqx.tree_at(lambda law: (law.total_count, law.chances), law, whole)
            return [jax.vmap(Multinomial.observed_log_prob)(by_unit, y)]
        case Dirichlet() if jnp.ndim(y) > 1:
            by_unit = Dirichlet(jnp.broadcast_to(law.concentration, y.shape))
            return [jax.vmap(Dirichlet.observed_log_prob)(by_unit, y)]
        case Adapter() if law.is_entrywise(y):
            return [law.observed_entries(y)]
    name = type(law.law if isinstance(law, Adapter) else law).__name__
    raise TypeError(
        f"BlockFilter weighs each unit by its own observation, but `observation` returns a {name}, "
        "whose density does not split by unit. Use a law with independent entries, such as Normal "
        "or NegativeBinomial, or a Joint of those. Or use EnsembleKalmanFilter() or "
        "TemperedFilter()."
    )


def log_observation_by_unit(model: Model, x: PyTree, row: Row) -> Float[Array, " units"]:
    law, count = laws.require_density(laws.observation(model, x, row.step)), count_units(x)
    terms = _terms(law, y := laws.conform(row.y, law.template()))
    if any(term.shape[:1] != (count,) for term in terms):
        raise ValueError(
            f"The state has {count} units, but a row of `data` is like {laws.describe(y)}, and so "
            "does not split by unit. Give it an entry for each unit, with NaN for those that are "
            "not observed, or use EnsembleKalmanFilter()."
        )
    return jnp.sum(jnp.stack([term.reshape(count, -1).sum(1) for term in terms]), 0).astype(float)
