"""The verb `log_likelihood`, whose derivative is an estimate of the score."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.model import Model
from motes.distributions.base import Scalar, all_of
from motes.engine.scan import run_filter
from motes.engine.status import Fault, Status, fault_if
from motes.filters.base import Algorithm
from motes.filters.call import Call
from motes.filters.clouds import ParticleAlgorithm
from motes.gradients.backward import Backward
from motes.gradients.base import Gradient, pairing, real_part
from motes.gradients.mop import MOP
from motes.gradients.survey import Subject, essential_leaves, essential_names, leaf_names, survey
from motes.gradients.sweep import sweep
from motes.runtime.tracing import refuse_derivatives


def log_likelihood(
    model: Model,
    data: Any,
    algorithm: Algorithm | None = None,
    *,
    key: PRNGKeyArray | None = None,
    gradient: Gradient | None = None,
) -> Scalar:
    """The log-likelihood of the data, as a scalar that `jax.grad` turns into the score.

    It is the value that `motes.filter` gives for the same key, in memory that does not grow with
    the series. It is `-inf` if every weight falls to zero, and its gradient is then 0.

    A particle gradient cannot see a parameter move a jump, such as a threshold or a discrete draw
    inside a `Simulator`. It is refused, or warns, where the traced model shows one.

    Args:
        model: The state-space model.
        data: A series, a frame or a `motes.Data`.
        algorithm: `ParticleFilter()` by default. A particle filter has only a first derivative.
            Any other is differentiated as it stands, to any order.
        key: Needed by a random algorithm.
        gradient: From `motes.gradients`, for a particle filter. By default `Backward()` where
            `transition` has a density, and `MOP(1.0)` otherwise.

    Raises:
        ModelError: If the model gives NaN or `+inf`. Under `jit` or `vmap` the result is NaN.
    """
    call = Call.of(model, data, algorithm, key)
    value, status = evaluate(call, checked_gradient(gradient, call.algorithm))
    call.report(status)
    return value


def checked_gradient(gradient: Any, algorithm: Algorithm) -> Gradient | None:
    if gradient is None:
        return None
    if not isinstance(algorithm, ParticleAlgorithm):
        name = type(algorithm).__name__
        raise ValueError(
            f"{name} is differentiated exactly, and has no use for `gradient`. Drop it."
        )
    return options.instance(gradient, Gradient, "gradient", "motes.gradients.Backward()")


@eqx.filter_jit
def evaluate(call: Call, gradient: Gradient | None) -> tuple[Scalar, Status]:
    """The differentiable log-likelihood of a checked call, and its status, unannounced."""
    subject = (call.model, call.timeline)
    if gradient is not None and isinstance(call.algorithm, ParticleAlgorithm):
        routes = survey(*eqx.partition(subject, False))
        gradient.check_model(routes)
        gradient.check_filter(call.algorithm, routes)
    return _estimate(subject, call.key, algorithm=call.algorithm, gradient=gradient)


def _run(call: Call) -> tuple[Scalar, Status]:
    first = call.begin()
    call = call.planned(first)
    # Some filters are differentiated through their steps, each rebuilt to keep only its belief.
    is_swept = isinstance(call.algorithm, ParticleAlgorithm)
    step = call.step if is_swept else jax.checkpoint(lambda *args: call.step(*args))
    run, _ = run_filter(step, first, call.timeline, in_branch=call.in_branch(first))
    return run.log_likelihood(), run.status


@eqx.filter_custom_jvp
def _estimate(
    subject: Subject, key: PRNGKeyArray, *, algorithm: Algorithm, gradient: Gradient | None
) -> tuple[Scalar, Status]:
    return _run(Call(*subject, algorithm, key))


@_estimate.def_jvp
def _estimate_jvp(
    primals: tuple[Subject, PRNGKeyArray],
    tangents: tuple[Subject, None],
    *,
    algorithm: Algorithm,
    gradient: Gradient | None,
) -> tuple[PyTree, PyTree]:
    (subject, key), direction = primals, tangents[0]
    is_free = jax.tree.map(lambda _, tangent: eqx.is_inexact_array(tangent), subject, direction)
    if isinstance(algorithm, ParticleAlgorithm):
        value, status, score = _particle_score(subject, is_free, algorithm, key, gradient)
    else:
        value, status, score = _traced_score(Call(*subject, algorithm, key), is_free)
    slope = _slope(score, jax.tree.leaves(real_part(direction)), status)
    return (value, status), (slope.astype(value.dtype), jax.tree.map(lambda _: None, status))


def _particle_score(
    subject: Subject,
    is_free: PyTree[bool],
    algorithm: ParticleAlgorithm,
    key: PRNGKeyArray,
    gradient: Gradient | None,
) -> tuple[Scalar, Status, list[Array]]:
    subject = refuse_derivatives(
        subject,
        "A particle filter's log-likelihood has no second derivative here: differentiating "
        "its score would miss the information lost to the hidden states. motes.fit gives "
        "standard errors, and KalmanFilter() exact derivatives of any order.",
    )
    free, rest = eqx.partition(subject, is_free)
    routes = survey(free, rest)
    gradient = gradient or (Backward() if Backward().applies(algorithm, routes) else MOP(1.0))
    gradient.check_filter(algorithm, routes)
    unseen = gradient.check_parameters(routes)
    run, score = sweep(gradient, Call(*subject, algorithm, key), routes, free)
    status = run.status.after(fault_if(score.failed_at >= 0, Fault.GRADIENT), score.failed_at)
    return run.log_likelihood(), status, _spoilt((score.model, score.timeline), unseen)


def _traced_score(call: Call, is_free: PyTree[bool]) -> tuple[Scalar, Status, list[Array]]:
    """The derivative of the filter's own arithmetic."""
    free, rest = eqx.partition((call.model, call.timeline), is_free)
    unseen = frozenset()
    if call.algorithm.is_random:
        unseen = survey(free, rest).judge_draws(scores_choices=False)
    (value, status), score = jax.value_and_grad(
        lambda free: _run(call.about(eqx.combine(free, rest))), has_aux=True
    )(free)
    finite = all_of(map(jnp.isfinite, essential_leaves(score, essential_names(free))))
    return value, status.after(fault_if(~finite, Fault.EXACT_GRADIENT), 0), _spoilt(score, unseen)


def _spoilt(score: Subject, unseen: frozenset[Hashable]) -> list[Array]:
    """The score's leaves, with NaN for the constants in which it would be wrong."""
    pairs = zip(leaf_names(score), jax.tree.leaves(score), strict=True)
    return [leaf * jnp.nan if name in unseen else leaf for name, leaf in pairs]


def _slope(score: list[Array], direction: list[Array], status: Status) -> Scalar:
    """The score along a direction: 0 after a collapse, and NaN for what failed.

    A failure must show as NaN, yet not reach the rest of a batch as 0 * NaN. A product cannot do
    both. A linear solve is the one public way to give JAX a map that it transposes unopened.
    """
    failed = [status.is_error() | (status.ok & ~jnp.isfinite(leaf).all()) for leaf in score]
    terms = [
        pairing(jnp.where(status.ok & ~spoilt, leaf, spoilt), tangent)
        for leaf, tangent, spoilt in zip(score, direction, failed, strict=True)
    ]

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(jnp.stack(failed) & (x != 0), jnp.nan, x)

    return lax.custom_linear_solve(lambda x: x, jnp.stack(terms), spoil, symmetric=True).sum()
