"""The reverse pass, which sums a gradient estimator's terms over a particle filter's history."""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int32, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import Draw, Scalar, all_of
from motes.engine.scan import Run
from motes.filters.call import Call
from motes.filters.particle.base import FeynmanKacFilter
from motes.gradients.analysis import DependencyAnalysis, Subject, essential_leaves
from motes.gradients.base import ReversePassGradient, inner_product, real_part
from motes.numerics.ancestors import take
from motes.smoothers.history import Record, backward_pass


class Score(NamedTuple):
    """Derivatives in the model and the series, with None for leaves that were not asked for."""

    model: Model
    timeline: Timeline
    failed_at: Int32[Array, ""]
    """The first step whose term was not finite, or -1."""


class _Carry(NamedTuple):
    trace: PyTree
    total: Model
    failed_at: Int32[Array, ""]
    noise: Array | None
    """The particles' noise at the row that was visited last, for redrawing the first states."""


def reverse_pass(
    gradient: ReversePassGradient, call: Call, analysis: DependencyAnalysis, free: Subject
) -> tuple[Run, Score]:
    """The finished run, and the score in the leaves of `free` that are not None."""
    timeline = call.timeline
    free_model, free_timeline = free
    wants_rows = bool(jax.tree.leaves(free_timeline))

    def note_failure(failed_at: Array, terms: PyTree, index: ArrayLike) -> Array:
        finite = all_of(map(jnp.isfinite, essential_leaves(terms, analysis.essential)))
        return jnp.where(finite, failed_at, index)

    def visit(call: Call, carry: _Carry, row: Row, record: Record) -> tuple[_Carry, PyTree]:
        term = gradient.backward_step(call, carry.trace, record, row)
        given = (call.model, row, term.states)
        variables = (free_model, real_part(row), real_part(term.states))
        in_model, in_row, in_states = jax.grad(
            lambda variables: term.objective(*eqx.combine(variables, given))
        )(variables)
        in_row = in_row if wants_rows else None
        failed_at = note_failure(carry.failed_at, (in_model, None), row.step.index)
        total = jax.tree.map(jnp.add, carry.total, in_model)
        return _Carry(term.resume(in_states), total, failed_at, record.noise), in_row

    def start(run: Run, shapes: Record) -> _Carry:
        zeros = jax.tree.map(jnp.zeros_like, free_model)
        noise = jax.tree.map(jnp.zeros_like, shapes.noise)
        return _Carry(gradient.start(call, analysis, run.belief), zeros, jnp.int32(-1), noise)

    run, carry, in_rows = backward_pass(call, start, visit)

    def initial_and_data_terms(free: Subject) -> Scalar:
        model, series = eqx.combine(free, (call.model, timeline))
        algorithm = cast(FeynmanKacFilter, call.algorithm)

        def redraw(indices: Array) -> Draw:
            return algorithm.first_draws(
                model, series, call.key, indices, take(carry.noise, indices)
            )

        objective = jnp.zeros(())
        if call.start is None:
            objective = gradient.opening(carry.trace, laws.initial(model, series.opening()), redraw)
        if not wants_rows:
            return objective
        return objective + inner_product(in_rows, jax.vmap(series.row)(jnp.arange(series.num_rows)))

    in_model, in_timeline = jax.grad(initial_and_data_terms)(free)
    earliest = jnp.maximum(carry.failed_at, 0)
    failed_at = note_failure(carry.failed_at, (in_model, in_timeline), earliest)
    return run, Score(jax.tree.map(jnp.add, carry.total, in_model), in_timeline, failed_at)
