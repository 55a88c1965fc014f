"""The observed information, by Louis's identity."""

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
from motes.engine.scan import Run, advance, over_rows
from motes.engine.status import Fault, Status, fault_if
from motes.filters.base import Algorithm
from motes.filters.call import Call
from motes.filters.particle.base import ParticleAlgorithm
from motes.gradients import joint
from motes.gradients.likelihood import evaluate
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete
from motes.smoothers import FFBSm, FixedLag, choice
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
    """Of the rows and columns: each entry that is not held fixed."""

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
    algorithm: Algorithm | None = None,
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
    if isinstance(call.algorithm, ParticleAlgorithm):
        if isinstance(chosen, FixedLag):
            raise TypeError(
                "FixedLag cannot give a variance along the path. Use PaRIS() or FFBSm()."
            )
        found = _by_louis(call, space, chosen or FFBSm())
    elif chosen is None:
        found = _by_autodiff(call, space)
    else:
        raise ValueError(f"{type(call.algorithm).__name__} has no use for `method`. Drop it.")
    call.report(found[-1])
    if space.holds and concrete(found[-1].ok & ~jnp.isfinite(found[0]).all()):
        raise ValueError(
            "The second derivatives are not finite. If the model takes the root or the logarithm "
            "of an array with a fixed entry of 0, make that entry a parameter of its own, or take "
            "the standard errors from motes.fit."
        )
    return Information(*found, space.names()).labelled(call.timeline.data.labels)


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
        at = jax.grad(lambda own: evaluate(call._replace(model=model_at(own)), None), has_aux=True)
        slope, status = at(vector)
        return slope, (slope, status)

    hessian, (slope, status) = jax.jacfwd(score, has_aux=True)(vector)
    return -hessian, slope, status


class _Moments(NamedTuple):
    """Of a path's score S, less what has been booked, and its Hessian H."""

    first: list[Array]
    second: list[Array]
    """The lower triangle of S S' + H, as scalars, which XLA fuses where it would not a matrix."""


@filter_jit
def _by_louis(call: Call, space: Space, method: ForwardSmoother) -> tuple[Array, Array, Status]:
    call = call.undifferentiated()
    joint.require_scores(call, space, "Louis's identity", "motes.fit gives standard errors.")
    tracker, first, (vector, model_at) = choice.tracker(call, method), call.begin(), _natural(space)
    call, opening = call.planned(first), call.timeline.opening()
    rows, columns = np.tril_indices(len(vector))

    def grown(old: _Moments, log_density: Any, booked: Array) -> _Moments:
        def at(entries: list[Array]) -> Scalar:
            return log_density(model_at(jnp.stack(entries)))

        slope, hessian = jax.grad(at)(list(vector)), jax.hessian(at)(list(vector))
        step = [one - shift for one, shift in zip(slope, booked, strict=True)]
        second = [
            was + hessian[i][j] + old.first[i] * step[j] + step[i] * (old.first[j] + step[j])
            for was, i, j in zip(old.second, rows, columns, strict=True)
        ]
        return _Moments(list(map(jnp.add, old.first, step)), second)

    def visit(carry: tuple[Run, PyTree, Array, Array], row: Row, _: None) -> tuple[tuple, None]:
        before, carried, total, booked = carry
        run, outcome = advance(call.step, before, row)

        def extend(old: _Moments, parent: PyTree, x: PyTree) -> _Moments:
            return grown(old, lambda model: joint.of_move(model, parent, x, row), booked)

        def begin(x: PyTree) -> _Moments:
            return grown(blank, lambda model: joint.of_first(model, x, row, opening), booked)

        carried, fault = tracker.step(call, carried, before.belief, outcome, row, extend, begin)
        gained = jnp.stack(tracker.mean(carried, run.belief).first)
        fault = fault_if(~jnp.isfinite(gained).all() & (fault == Fault.NONE), Fault.GRADIENT, fault)
        run = run._replace(status=run.status.after(fault, row.step.index))
        return (run, carried, total + booked, gained), None

    def begun(x: PyTree) -> _Moments:
        return grown(blank, lambda model: joint.of_initial(model, x, opening), zero)

    zero = jnp.zeros(len(vector))
    blank = _Moments(list(zero), [zero[0]] * len(rows))
    start = (first, tracker.opened(first.belief, begun), zero, zero)
    (run, carried, total, gained), _ = over_rows(visit, start, call.timeline, lanes=call.lanes)
    lower = (
        jnp.diag(zero).at[rows, columns].set(jnp.stack(tracker.mean(carried, run.belief).second))
    )
    matrix = jnp.outer(gained, gained) - lower - jnp.tril(lower, -1).T
    matrix, score = (jnp.where(run.status.ok, x, jnp.nan) for x in (matrix, total + gained))
    return matrix, score, run.status
