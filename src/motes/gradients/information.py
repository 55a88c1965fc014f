"""The observed information, by Louis's identity (Louis 1982).

With S and H the gradient and the Hessian in θ of log p(x_{0:T}, y_{0:T}), and with means taken over
the path given the data:

    ∇l      = E[S]
    -∇²l    = E[S] E[S]' - E[S S' + H]

A forward-only smoother carries both means (Poyiadjis, Doucet and Singh 2011). With s and h the
gradient and the Hessian of one step's log f + log g, and Q = S S' + H, a path is extended by

    S_t = S_{t-1} + s,      Q_t = Q_{t-1} + h + S_{t-1} s' + s S_t'

The information does not change if S is shifted by a constant. So ours subtracts the score up to the
step before, which keeps the difference above from cancelling in float32.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core.edges import with_constant_edges
from motes.core.frames import Labels
from motes.core.model import Model
from motes.core.parameters import Space
from motes.core.results import Result
from motes.core.timeline import Row
from motes.core.verbs import verb
from motes.distributions.base import Scalar
from motes.engine.scan import Run, over_rows
from motes.engine.status import Fault, Status
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.gradients import joint
from motes.gradients.likelihood import evaluate
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete
from motes.smoothers import FFBSm, choice
from motes.smoothers.base import ForwardSmoother


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Information(Result):
    """Minus the second derivative of the log-likelihood, in the parameters' natural values."""

    matrix: Float[Array, "size size"]
    score: Float[Array, " size"]
    status: Status
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """The names of the rows and columns, one for each entry that is not held fixed."""

    def _is_batched(self) -> bool:
        return np.ndim(self.score) > 1

    def _headline(self) -> str:
        return "Observed information" if self.status.ok else self.status.message

    def _row_labels(self) -> Labels:
        return Labels(list(self.names), "parameter", self._labels.library)

    def _columns(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, np.asarray(self.matrix), strict=True))


@verb
def observed_information(
    model: Model,
    data: Any,
    algorithm: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    method: ForwardSmoother | None = None,
    fixed: str | Iterable[str] = (),
) -> Information:
    """Minus the Hessian of the log-likelihood, with a row for each entry of each parameter.

    With a particle filter it is the information that the hidden path would give, less the variance
    of that path's score (Louis 1982), carried forwards as by Poyiadjis, Doucet and Singh (2011).
    It is consistent, and needs densities for all three laws. It is a difference, so it is noisy
    where the data say little about the states. Any other filter is differentiated as it stands.

    Entries are varied one at a time, even those that a `Simplex` or `PositiveDefinite` ties
    together. The matrix is then singular; `motes.fit` gives standard errors that respect the ties.

    Args:
        model: The state-space model.
        data: A series, a frame or a `motes.Data`.
        algorithm: `ParticleFilter()` by default.
        key: Needed by a random algorithm.
        method: `FFBSm()` by default, at a cost of O(N^2 P^2 T) for P numbers; or `PaRIS()`.
        fixed: Names of parameters to leave out, or of their rows or entries, as in "load[0]".
    """
    call, chosen = Call.of(model, data, algorithm, key), choice.checked_smoother(method, "method")
    space = Space(call.model, fixed, holds_zeros=False)
    if not space.free:
        raise ValueError("There is no parameter. Mark a field with motes.param(), or fix fewer.")
    space.require_inside("Leave it out with `fixed=`.")
    if call.algorithm.has_particles:
        if isinstance(chosen, ForwardSmoother) and chosen.only_adds:
            raise TypeError(
                f"{type(chosen).__name__} cannot give a variance along the path. Use PaRIS() or "
                "FFBSm()."
            )
        estimates = _by_louis(call, space, chosen or FFBSm())
    elif chosen is None:
        estimates = _by_autodiff(call, space)
    else:
        raise ValueError(f"{type(call.algorithm).__name__} has no use for `method`. Drop it.")
    call.report(estimates[-1])
    if space.holds and concrete(estimates[-1].ok & ~jnp.isfinite(estimates[0]).all()):
        raise ValueError(
            "The second derivatives are not finite. If the model takes the root or the logarithm "
            "of an array with a fixed entry of 0, make that entry a parameter of its own, or take "
            "the standard errors from motes.fit."
        )
    return Information(*estimates, space.names()).labelled(call.timeline.data.labels)


def _natural(space: Space) -> tuple[Array, Any]:
    """The free values as one vector, and the model at any such vector."""

    def model_at(vector: Array) -> Model:
        model = space.with_entries(vector)
        return with_constant_edges(model) if space.holds else model

    return space.entries(space.model), model_at


@filter_jit
def _by_autodiff(call: Call, space: Space) -> tuple[Array, Array, Status]:
    vector, model_at = _natural(space)

    def score(vector: Array) -> tuple[Array, tuple[Array, Status]]:
        gradient = jax.grad(
            lambda values: evaluate(call._replace(model=model_at(values)), None), has_aux=True
        )
        slope, status = gradient(vector)
        return slope, (slope, status)

    hessian, (slope, status) = jax.jacfwd(score, has_aux=True)(vector)
    return -hessian, slope, status


class _Moments(NamedTuple):
    """The statistics of a path, from its shifted score S and its Hessian H."""

    first: list[Array]
    """The entries of S."""
    second: list[Array]
    """The lower triangle of S S' + H, as scalars, which XLA fuses where it would not a matrix."""


@filter_jit
def _by_louis(call: Call, space: Space, method: ForwardSmoother) -> tuple[Array, Array, Status]:
    call = call.undifferentiated()
    joint.require_scores(call, space, "Louis's identity", "motes.fit gives standard errors.")
    smoother, first = choice.forward_smoother(call, method), call.init()
    vector, model_at = _natural(space)
    call, opening = call.planned(first), call.timeline.opening()
    rows, columns = np.tril_indices(len(vector))

    def add_term(old: _Moments, log_density: Any, shift: Array) -> _Moments:
        def term_at(entries: list[Array]) -> Scalar:
            return log_density(model_at(jnp.stack(entries)))

        s, h = jax.grad(term_at)(list(vector)), jax.hessian(term_at)(list(vector))
        shifted = [entry - offset for entry, offset in zip(s, shift, strict=True)]
        second = [
            q + h[i][j] + old.first[i] * shifted[j] + shifted[i] * (old.first[j] + shifted[j])
            for q, i, j in zip(old.second, rows, columns, strict=True)
        ]
        return _Moments(list(map(jnp.add, old.first, shifted)), second)

    def visit(carry: tuple[Run, PyTree, Array, Array], row: Row, _: None) -> tuple[tuple, None]:
        before, tau, total_shift, shift = carry

        def extend(old: _Moments, parent: PyTree, x: PyTree) -> _Moments:
            return add_term(old, lambda model: joint.of_move(model, parent, x, row), shift)

        def first_row(x: PyTree) -> _Moments:
            return add_term(empty, lambda model: joint.of_first(model, x, row, opening), shift)

        run, tau, mean = smoother.step(call, before, tau, row, extend, first_row, Fault.GRADIENT)
        return (run, tau, total_shift + shift, jnp.stack(mean.first)), None

    def initial_law(x: PyTree) -> _Moments:
        return add_term(empty, lambda model: joint.of_initial(model, x, opening), zero)

    zero = jnp.zeros(len(vector))
    empty = _Moments(list(zero), [zero[0]] * len(rows))
    start = (first, smoother.init_forward(first.belief, initial_law), zero, zero)
    (run, tau, total_shift, increment), _ = over_rows(visit, start, call.timeline, lanes=call.lanes)
    lower = jnp.diag(zero).at[rows, columns].set(jnp.stack(smoother.mean(tau, run.belief).second))
    matrix = jnp.outer(increment, increment) - lower - jnp.tril(lower, -1).T
    matrix, score = (
        jnp.where(run.status.ok, x, jnp.nan) for x in (matrix, total_shift + increment)
    )
    return matrix, score, run.status
