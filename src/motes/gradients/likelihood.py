"""`log_likelihood`, whose derivative under `jax.grad` is an estimate of the score."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes import native
from motes.core import laws
from motes.core.model import Model
from motes.core.panel import Panel
from motes.core.verbs import entry_point, verb
from motes.distributions.base import Scalar, all_of
from motes.engine.scan import Run, run_filter
from motes.engine.status import Fault, Status, fault_if
from motes.filters.base import Filter
from motes.filters.call import Call, checked_gradient
from motes.filters.filtering import FilterState, call_from, match_columns
from motes.filters.panel_call import PanelCall
from motes.filters.particle.base import FeynmanKacFilter
from motes.filters.skeleton import SkeletonFilter, skeleton
from motes.gradients import fisher, minibatch
from motes.gradients.analysis import (
    DependencyAnalysis,
    Subject,
    analyse,
    essential_leaves,
    essential_names,
    leaf_names,
)
from motes.gradients.backward import Backward
from motes.gradients.base import Gradient, ReversePassGradient, inner_product, real_part
from motes.gradients.marginal import Marginal
from motes.gradients.mop import MOP
from motes.gradients.relaxed import Relaxation
from motes.gradients.reverse_pass import reverse_pass
from motes.gradients.surrogate import SurrogateGradient
from motes.gradients.zero_odds import watch_zero_odds
from motes.runtime import needs
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import is_concrete, is_traced, nan_unless_zero, refuse_derivatives

_NO_SECOND_DERIVATIVE = (
    "A particle filter's log-likelihood has no second derivative here: differentiating its score "
    "would miss the information lost to the hidden states. Use motes.observed_information, or "
    "KalmanFilter() for exact derivatives of any order."
)

_Settings = tuple[Filter, Gradient | None, Run | None]
"""The filter, the gradient and the run to carry on, each of which may have derivatives."""


@verb
def log_likelihood(
    model: Model,
    data: Any,
    algorithm: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    gradient: Gradient | None = None,
    state: FilterState | None = None,
) -> Scalar:
    """The log-likelihood of the data, as a scalar that `jax.grad` turns into the score.

    It is the value that `motes.filter` gives for the same key, unless `gradient` changes the
    resampling, in memory that does not grow with the series. It is `-inf` if every weight
    falls to zero, and its gradient is then 0.

    A particle gradient cannot see a parameter move a jump, such as a threshold or a discrete draw
    inside a `Simulator`. The default takes an estimator that avoids the jump if there is one.
    Otherwise the gradient warns, or is refused if nothing else carries the parameter's effect.

    Args:
        model: The state-space model.
        data: A series, a frame or a `motes.Data`. For a `motes.Panel` the result is the sum over
            its series, which run as one batch with independent keys.
        algorithm: `ParticleFilter()` by default. A particle filter has only a first derivative.
            Any other is differentiated as it stands, to any order.
        key: Needed by a random algorithm.
        gradient: From `motes.gradients`, for a particle filter. By default `Backward()` where
            `transition` has a density, and `MOP(1.0)` otherwise; or `Marginal()`, at a cost of
            O(N^2), for a filter that tempers or that moves more than its last state.
        state: From `motes.filter` on earlier rows, whose key it brings. The result is then the
            log-likelihood of `data` given those rows. The gradient holds a constant state fixed,
            which truncates backpropagation.

    Raises:
        ModelError: If the model gives NaN or `+inf`. Under `jit` or `vmap` the result is NaN.
    """
    if isinstance(data, Panel):
        if state is not None:
            raise ValueError("`state` is that of one series. Pass it with that series alone.")
        call = PanelCall.of(model, data, algorithm, key)
        gradient = checked_gradient(gradient, call.algorithm)
        if is_traced(call.model):
            first = call.member(0)
            gradient = gradient or _for_singular_noise(first)
            call = call._replace(model=watch_zero_odds(call.model, first))
        value, status = evaluate_panel(call, gradient)
    else:
        data = data if state is None else match_columns(state, data)
        call = call_from(state, model, data, algorithm, key)
        if (run := call.start) is not None:
            call = call._replace(start=Run.of(run.belief)._replace(status=run.status))
        gradient = checked_gradient(gradient, call.algorithm)
        if is_traced(call.model):
            gradient = gradient or _for_singular_noise(call)
            call = call._replace(model=watch_zero_odds(call.model, call))
        value, status = evaluate(call, gradient, can_raise=is_concrete(call))
    call.report(status)
    return value


def _for_singular_noise(call: Call) -> Gradient | None:
    """`MOP(1.0)` if the transition has no density at the current parameters, or else None."""
    can_replay = isinstance(call.algorithm, FeynmanKacFilter) and call.algorithm.is_replayable
    return MOP(1.0) if can_replay and laws.is_singular(call.model, call.timeline) else None


@filter_jit
def evaluate(
    call: Call, gradient: Gradient | None, can_raise: bool = True
) -> tuple[Scalar, Status]:
    """The differentiable log-likelihood of a checked call, and its status, left unreported.

    Unless the caller `can_raise`, the status need not show a gradient that is not finite.
    """
    subject = (call.model, call.timeline)
    if gradient is not None and isinstance(call.algorithm, FeynmanKacFilter):
        gradient.check_call(subject, call.algorithm)
    return _estimate(subject, (call.algorithm, gradient, call.start), call.key, can_raise=can_raise)


@filter_jit
def evaluate_panel(call: PanelCall, gradient: Gradient | None) -> tuple[Scalar, Status]:
    """As `evaluate`, summed over the series."""
    return call.total(*call.each(lambda series: evaluate(series, gradient)))


def chosen_gradient(
    gradient: Gradient | None, algorithm: FeynmanKacFilter, analysis: DependencyAnalysis
) -> tuple[Gradient, frozenset[Hashable]]:
    """The estimator, and the constants whose derivatives it gets wrong. It raises if unsuitable."""
    gradient = gradient or _default_gradient(algorithm, analysis)
    gradient.check_filter(algorithm, analysis)
    return gradient, gradient.check_parameters(analysis)


def _default_gradient(algorithm: FeynmanKacFilter, analysis: DependencyAnalysis) -> Gradient:
    """Fisher's identity where it applies, unless it would miss a jump that the draws avoid."""
    if not algorithm.moves_states and not fisher.applies(algorithm, analysis):
        return MOP(1.0)
    if (
        algorithm.is_replayable
        and fisher.missed_jumps(analysis)
        and analysis.draws_are_differentiable()
    ):
        return MOP(1.0)
    return Backward() if algorithm.keeps_parents else Marginal()


def run_call(call: Call) -> tuple[Scalar, Status]:
    """The log-likelihood and the status, as the filter's own arithmetic gives them."""
    if not call.algorithm.is_differentiable:
        run = call.run()
    else:
        # JAX differentiates these through their steps. A checkpoint stores only each step's belief.
        call = call.planned(first := call.init())
        step = jax.checkpoint(lambda *args: call.step(*args))
        run, _ = run_filter(step, first, call.timeline, lanes=call.lanes)
    return run.log_likelihood(), run.status


def _call_of(subject: Subject, settings: _Settings, key: PRNGKeyArray) -> Call:
    algorithm, gradient, start = settings
    call = Call(*subject, algorithm, key, start)
    return call if gradient is None else gradient.relaxed(call)


@eqx.filter_custom_jvp
def _estimate(
    subject: Subject, settings: _Settings, key: PRNGKeyArray, *, can_raise: bool
) -> tuple[Scalar, Status]:
    return run_call(_call_of(subject, settings, key))


@_estimate.def_jvp
@entry_point
def _estimate_jvp(
    primals: tuple[Subject, _Settings, PRNGKeyArray], tangents: tuple, *, can_raise: bool
) -> tuple[PyTree, PyTree]:
    (subject, (algorithm, gradient, start), key), direction = primals, tangents[:2]
    is_free = jax.tree.map(lambda _, tangent: eqx.is_inexact_array(tangent), primals[:2], direction)
    direction = real_part(direction)
    in_subject, in_settings = is_free
    in_algorithm, _, in_start = (any(jax.tree.leaves(part)) for part in in_settings)
    is_autodiff = (
        isinstance(gradient, Relaxation) if algorithm.has_particles else algorithm.is_differentiable
    )
    if not (is_autodiff or algorithm.has_particles):
        raise TypeError(Call(*subject, algorithm, key).why_biased())
    if in_algorithm and not is_autodiff:
        raise TypeError(
            "The likelihood does not depend on a proposal or a look-ahead, so its score cannot "
            "train one. Pass gradient=motes.gradients.Soft(1.0), which differentiates the filter's "
            "estimate of it."
        )
    if in_start and not is_autodiff:
        raise TypeError(
            "This gradient holds `state` fixed, but it is being differentiated. Pass "
            "jax.lax.stop_gradient(state), or sum the increments of motes.filter with a `gradient`."
        )
    call = Call(*subject, algorithm, key, start)
    biased = frozenset()
    if isinstance(algorithm, FeynmanKacFilter):
        call = refuse_derivatives(call, _NO_SECOND_DERIVATIVE)
        free, rest = eqx.partition((call.model, call.timeline), in_subject)
        gradient, biased = chosen_gradient(gradient, algorithm, analysis := analyse(free, rest))
        if isinstance(gradient, ReversePassGradient):
            run, score = native.run(
                partial(reverse_pass, gradient, call, analysis, free), lanes=call.lanes
            )
            status = run.status.after(
                fault_if(score.failed_at >= 0, Fault.GRADIENT), score.failed_at
            )
            leaves = _nan_where_biased((score.model, score.timeline), biased)
            return _as_jvp(run.log_likelihood(), status, _along(leaves, direction, status))
    elif algorithm.scores_draws:
        call = refuse_derivatives(call, _NO_SECOND_DERIVATIVE)
        biased = analyse(*eqx.partition(subject, in_subject)).check_draws()
    elif algorithm.is_random:
        blind = "this filter's gradient cannot see. Use ParticleFilter()."
        biased = analyse(*eqx.partition(subject, in_subject)).check_draws(blind=blind)
    elif isinstance(algorithm, SkeletonFilter):
        parts = ((skeleton(model), rows) for model, rows in eqx.partition(subject, in_subject))
        biased = analyse(*parts).check_draws()

    free, rest = eqx.partition(
        ((call.model, call.timeline), (call.algorithm, gradient, call.start)), is_free
    )

    def call_at(free: PyTree) -> Call:
        subject, settings = eqx.combine(free, rest)
        return _call_of(subject, settings, key)

    may_linearize = isinstance(gradient, Relaxation) and not (can_raise or biased)
    if may_linearize and (linear := minibatch.linearized(call_at, free, direction)) is not None:
        return _as_jvp(*linear)
    value, status, leaves = _autodiff_score(call_at, free, gradient, biased)
    return _as_jvp(value, status, _along(leaves, direction, status))


def _as_jvp(value: Scalar, status: Status, slope: Scalar) -> tuple[PyTree, PyTree]:
    return (value, status), (slope.astype(value.dtype), jax.tree.map(lambda _: None, status))


def _autodiff_score(
    call_at: Callable[[PyTree], Call], free: PyTree, gradient: Gradient | None, biased: frozenset
) -> tuple[Scalar, Status, list[Array]]:
    """The log-likelihood, the status and the score, by differentiating the filter as it stands."""
    call = call_at(free)
    if isinstance(gradient, SurrogateGradient):
        value, status = run_call(call)
        score = jax.grad(lambda at: gradient.of_call(call_at(at)))(free)
    else:
        needs.tape(jax.eval_shape(call.init).belief, call.timeline.num_rows, call)
        value_and_score = jax.value_and_grad(lambda at: run_call(call_at(at)), has_aux=True)
        (value, status), score = native.run(partial(value_and_score, free), lanes=call.lanes)
    score, in_settings = score
    in_settings = jax.tree.leaves(in_settings)
    finite = all_of(
        map(jnp.isfinite, essential_leaves(score, essential_names(free[0])) + in_settings)
    )
    status = status.after(fault_if(~finite, Fault.EXACT_GRADIENT), 0)
    return value, status, _nan_where_biased(score, biased) + in_settings


def _nan_where_biased(score: Subject, biased: frozenset[Hashable]) -> list[Array]:
    """The score's leaves, with NaN for the constants in which it would be wrong."""
    pairs = zip(leaf_names(score), jax.tree.leaves(score), strict=True)
    return [leaf * jnp.nan if name in biased else leaf for name, leaf in pairs]


def _along(score: list[Array], direction: PyTree, status: Status) -> Scalar:
    """The score along a direction: 0 after a collapse, and NaN for what failed.

    A failure must show as NaN, yet not reach the rest of a batch as 0 * NaN.
    """
    failed = [status.is_error() | (status.ok & ~jnp.isfinite(leaf).all()) for leaf in score]
    terms = [
        inner_product(jnp.where(status.ok & ~is_nan, leaf, is_nan), tangent)
        for leaf, tangent, is_nan in zip(score, jax.tree.leaves(direction), failed, strict=True)
    ]
    return nan_unless_zero(jnp.stack(terms), jnp.stack(failed)).sum()
