"""`smooth_sum`, which smooths an additive functional in one forward pass.

    S_t = E[sum_{k <= t} s(x_{k-1}, x_k, y_k) | y_{0:t}]

The smoother carries tau_t, the mean of the sum given x_t as well. In float32 a growing sum would
swamp the differences between the particles' values. So they carry tau_t - S_{t-1}, whose mean is
the increment S_t - S_{t-1}.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.dependence import NOT_POLYNOMIAL, Dependency, trace_dependencies, union, varies
from motes.core.model import Model
from motes.core.results import Result, tree_columns
from motes.core.timeline import Row
from motes.core.verbs import verb
from motes.distributions.base import mark_invalid
from motes.engine.scan import Run, over_rows
from motes.engine.status import Fault, Status
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.gaussian.normal import flatten, unflatten
from motes.numerics.ancestors import take
from motes.runtime import needs
from motes.runtime.compiling import filter_jit
from motes.smoothers import choice
from motes.smoothers.base import ForwardSmoother, require_filtering
from motes.smoothers.rts import RTS

Summand = Callable[[PyTree, PyTree, PyTree, Any], PyTree]


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SumResult(Result):
    """The mean of a sum along the hidden path, given the observations."""

    value: PyTree
    running: PyTree
    """Row t holds the sum up to row t, given the observations up to it."""
    log_likelihood: Float[Array, ""]
    status: Status

    def _is_batched(self) -> bool:
        return np.ndim(self.log_likelihood) > 0

    def _headline(self) -> str:
        headline = f"Smoothed sum: log-likelihood {self.log_likelihood:.3f}"
        return headline if self.status.ok else f"{headline}\n{self.status.message}"

    def _columns(self) -> dict[str, np.ndarray]:
        return tree_columns("running", self.running)


@verb
def smooth_sum(
    fn: Summand,
    model: Model,
    data: Any,
    algorithm: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    method: ForwardSmoother | None = None,
) -> SumResult:
    """The sum of `fn(x_prev, x, y, step)` along the hidden path, given all the observations.

    The sum is over the rows that a transition leads to: all but the first, or all with
    `Data(start=)`. It is found in one pass, whose working memory does not grow with the series.

    Args:
        fn: Gives any pytree of numbers. Missing entries of `y` are NaN, and it must allow for them.
            With a Gaussian filter it must be quadratic in the states.
        model: The state-space model.
        data: A series, a frame or a `motes.Data`.
        algorithm: `ParticleFilter()` by default. Exact filters give exact sums.
        key: Needed by a random algorithm.
        method: From `motes.smoothers`. For a particle filter, by default `PaRIS()` where
            `transition` has a density, and `Genealogy()` otherwise. Outside `jit` and `vmap`, a
            singular covariance or a scale of 0 counts as no density.

    Raises:
        ModelError: If the model or `fn` gives NaN. Under `jit` or `vmap`, see `status` instead.
    """
    fn = options.function(fn, "fn", "x_prev", "x", "y", "step")
    call = Call.of(model, data, algorithm, key)
    result = summed(fn, call, choice.requested_smoother(call, method))
    call.report(result.status)
    return result.labelled(call.timeline.data.labels)


def term_of(fn: Summand, model: Model, parent: PyTree, x: PyTree, row: Row) -> PyTree:
    """The summand `fn` at this row, as floats."""
    y = laws.conform(row.y, laws.observation(model, x, row.step).template())
    found = fn(parent, x, y, row.step)
    leaves = jax.tree.leaves(found)
    if not leaves or not all(map(eqx.is_array_like, leaves)):
        raise TypeError(f"A summand must be a number, or a pytree of arrays, but is {found!r:.60}.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), found)


def _require_quadratic(term: Callable[[PyTree, PyTree], PyTree], x: PyTree, user: str) -> None:
    def flat_term(vector: Array) -> Array:
        return flatten(term(*unflatten(vector, (x, x))))

    def dependency(fn: Callable[[Array], Array]) -> Dependency:
        return union(trace_dependencies(fn, (vector,), ["states"], NOT_POLYNOMIAL))

    vector, hessian = flatten((x, x)), jax.jacfwd(jax.jacfwd(flat_term))
    # Each test errs only towards yes: `varies` on x**0, which JAX 0.10.0 leaves in the Hessian of
    # a square, and `dependency` on loops.
    hessian_varies = varies(hessian, vector) and dependency(hessian) != Dependency()
    if dependency(flat_term).rough or hessian_varies:
        raise TypeError(
            f"{user} smooths only sums of terms that are quadratic in the states, such as "
            "x_prev * x or (y - x)**2. Use ParticleFilter(), or average over the paths that "
            "motes.smooth draws with method=motes.smoothers.BackwardSampling()."
        )


@filter_jit
def summed(fn: Summand, call: Call, method: ForwardSmoother | None) -> SumResult:
    """`smooth_sum` for a call that is already checked. It neither raises nor warns of a fault."""
    call = call.undifferentiated()
    require_filtering(call, "smooth_sum")
    smoother, first, timeline = choice.forward_smoother(call, method), call.init(), call.timeline
    call, x = call.planned(first), laws.any_state(call.model, timeline)

    def term(parent: PyTree, x: PyTree, row: Row) -> PyTree:
        return term_of(fn, call.model, parent, x, row)

    first_term = functools.partial(term, row=timeline.row(0))
    if isinstance(smoother, RTS):
        _require_quadratic(first_term, x, type(call.algorithm).__name__)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(first_term, x, x))
    needs.smoothed_rows(zero, call.timeline.num_rows, call)

    def visit(carry: tuple[Run, PyTree, PyTree, PyTree], row: Row, _: None) -> tuple:
        before, tau, total, last_increment = carry

        def extend(old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
            return jax.tree.map(
                lambda a, b, c: (a - b) + c, old, last_increment, term(parent, x, row)
            )

        run, tau, increment = smoother.step(
            call, before, tau, row, extend, lambda _: zero, Fault.SUMMAND
        )
        new_total = jax.tree.map(jnp.add, total, increment)
        # The next step subtracts what the total really gained, so that rounding does not build up.
        last_increment = jax.tree.map(jnp.subtract, new_total, total)
        reported = jax.tree.map(lambda leaf: mark_invalid(leaf, ~run.status.is_error()), new_total)
        return (run, tau, new_total, last_increment), reported

    start = (first, smoother.init_forward(first.belief, lambda _: zero), zero, zero)
    (run, *_), running = over_rows(visit, start, timeline, lanes=call.lanes)
    return SumResult(
        take(running, jnp.asarray(timeline.length) - 1), running, run.log_likelihood(), run.status
    )
