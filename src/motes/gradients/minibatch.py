"""The gradient of a small filter on a large model, as in variational SMC (Naesseth et al. 2018).

`log_likelihood` usually finds each run's own score. For a minibatch of series that is a copy of
every weight's gradient for each series, at each row. Here the filter is only linearised, so JAX
sums over the minibatch within each matrix product, as it does for a filter written by hand.

Under `vmap`, a branch or a mask that differs between the series would copy the weights too. So the
first row is taken apart from the loop, a missing row is handled by selecting among results, and a
run that fails is kept out of the others' gradient by overwriting its residuals.
"""

from collections.abc import Callable
from typing import Any, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.accelerator import run_with_derivatives
from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import Entrywise, Scalar, any_observed
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.scan import Run, advance
from motes.engine.status import Status
from motes.filters.call import Call
from motes.gradients.relaxed import Relaxed
from motes.numerics.ancestors import take
from motes.proposals import Bootstrap, Custom
from motes.proposals.base import Proposal
from motes.proposals.bootstrap import predict
from motes.proposals.custom import GuidedDraw, is_complete
from motes.runtime import memory
from motes.runtime.tracing import if_any_member, nan_unless_zero, select, without_repeats

# With more particles or fewer parameters, each run's own score costs little more than their sum.
_MOST_PARTICLES, _FEWEST_PARAMETERS = 64, 1000
# A run whose residuals take more bytes than this is checkpointed instead.
_MOST_RESIDUALS = 2**27


def linearized(
    call_at: Callable[[PyTree], Call], free: PyTree, direction: PyTree
) -> tuple[Scalar, Status, Scalar] | None:
    """The log-likelihood, the status and the derivative along `direction`, if this way serves.

    `call_at(free)` is the call of a `Relaxed` filter.
    """
    call = call_at(free)
    algorithm = cast(Relaxed, call.algorithm)
    if (
        type(algorithm.plain.proposal) not in (Bootstrap, Custom)
        or algorithm.plain.lookahead is not None
        or call.timeline.is_padded
        or algorithm.num_particles > _MOST_PARTICLES
        or sum(leaf.size for leaf in jax.tree.leaves(free)) < _FEWEST_PARAMETERS
    ):
        return None

    def run_at(free: PyTree) -> tuple[Scalar, Status]:
        # JAX cannot transpose a linear branch that a later `vmap` turns into a selection. In a
        # batch of one, each branch on the series or the particles is a selection already.
        call = call_at(free)
        rows = jax.vmap(call.timeline.row)(jnp.arange(call.timeline.num_rows))
        batch = jax.tree.map(lambda leaf: leaf[None], (call.key, rows))
        runs = jax.vmap(lambda key, rows: _run(call._replace(key=key), rows))
        return jax.tree.map(lambda leaf: leaf[0], runs(*batch))

    value, linear, status = run_with_derivatives(lambda: jax.linearize(run_at, free, has_aux=True))
    if memory.size_of(linear) > _MOST_RESIDUALS or _branches(jax.make_jaxpr(linear)(direction)):
        return None

    def finite(residual: Array) -> Array:
        if not eqx.is_inexact_array(residual):
            return residual
        return jnp.where(if_any_member(status.ok, residual), residual, 1)

    # The derivative is 0 after a collapse, and NaN in every leaf after an error.
    every_leaf = sum(leaf.sum() for leaf in jax.tree.leaves(direction)) * status.is_error()
    masked = jax.tree.map(finite, linear)
    slope = jnp.where(status.ok, run_with_derivatives(lambda: masked(direction)), every_leaf)
    return value, status, nan_unless_zero(slope, status.is_error())


def _branches(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name == "cond" or any(map(_branches, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _run(call: Call, rows: Row) -> tuple[Scalar, Status]:
    run, first = call.init(), int(not call.timeline.moves_first)
    rank = jax.vmap(lambda row: any_observed(row.y) * (1 + is_complete(row) * (1 + row.moves)))(
        rows
    )
    stand_in = take(rows, jnp.argmax(rank))
    filled = jax.tree.map(lambda y: jnp.nan_to_num(y, nan=Entrywise.stand_in), stand_in.y)
    call = eqx.tree_at(
        lambda call: call.algorithm.plain.proposal,
        call,
        replace_fn=lambda proposal: _Unbranched(proposal, stand_in._replace(y=filled)),
    )

    def step(run: Run, row: Row, moves: bool = True) -> tuple[Run, None]:
        return advance(call.step, run, row._replace(moves=moves))[0], None

    if first:
        run, _ = step(run, jax.tree.map(lambda leaf: leaf[0], rows), moves=False)
    run, _ = lax.scan(step, run, jax.tree.map(lambda leaf: leaf[first:], rows))
    return run.log_likelihood(), run.status


@final
class _Unbranched(Proposal):
    """A bootstrap or custom proposal, whose move takes the same operations at every row."""

    plain: Proposal
    stand_in: Row
    """The most complete row, to evaluate where the result is not used and must not be NaN."""

    def feynman_kac(self, model: Model) -> BatchedFeynmanKac:
        return _UnbranchedKernel(model, self.plain, self.stand_in)


@final
class _UnbranchedKernel(BatchedFeynmanKac):
    model: Model
    proposal: Proposal
    stand_in: Row

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        model, proposal, complete = self.model, self.proposal, is_complete(row)
        guide = select(complete, row, self.stand_in)
        observed_step = select(any_observed(row.y), row.step, self.stand_in.step)

        def move_particle(key: PRNGKeyArray, parent: PyTree) -> tuple[GuidedDraw, Scalar]:
            x, valid = (
                predict(model, key, parent, row) if row.moves else (parent, laws.is_valid(parent))
            )
            drawn = GuidedDraw(x, jnp.zeros(()), valid, jnp.array(True))
            if isinstance(proposal, Custom) and (row.moves or proposal.initial is not None):
                drawn = select(complete, proposal.draw(model, key, parent, row, guide), drawn)
            return drawn, drawn.log_potential(model, row.y, observed_step)

        # A proposal often repeats the transition's own network.
        drawn, log_potentials = without_repeats(lambda: jax.vmap(move_particle)(keys, parents))
        return drawn.as_move(log_potentials, row)
