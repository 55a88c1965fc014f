"""The verb `log_likelihood`, whose derivative is an estimate of the score."""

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
        algorithm: `ParticleFilter()` by default. `KalmanFilter()` is exact, and so are its
            derivatives of any order. A particle filter has only the first.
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
    if not algorithm.is_random:
        name = type(algorithm).__name__
        raise ValueError(
            f"{name} is differentiated exactly, and has no use for `gradient`. Drop it."
        )
    return options.instance(gradient, Gradient, "gradient", "motes.gradients.Backward()")


@eqx.filter_jit
def evaluate(call: Call, gradient: Gradient | None) -> tuple[Scalar, Status]:
    """The differentiable log-likelihood of a checked call, and its status, unannounced."""
    subject = (call.model, call.timeline)
    if gradient is not None:
        gradient.check_model(survey(*eqx.partition(subject, False)))
    return _estimate(subject, call.key, algorithm=call.algorithm, gradient=gradient)


def _run(call: Call) -> tuple[Scalar, Status]:
    # An exact filter is differentiated through its steps, each rebuilt to keep only its belief.
    step = call.step if call.algorithm.is_random else jax.checkpoint(lambda *args: call.step(*args))
    run, _ = run_filter(step, call.begin(), call.timeline)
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
    if algorithm.is_random:
        subject = refuse_derivatives(
            subject,
            "A particle filter's log-likelihood has no second derivative here: differentiating "
            "its score would miss the information lost to the hidden states. motes.fit gives "
            "standard errors, and KalmanFilter() exact derivatives of any order.",
        )
    call, (free, rest) = Call(*subject, algorithm, key), eqx.partition(subject, is_free)
    if algorithm.is_random:
        value, status, score = _particle_score(call, gradient, free, rest)
    else:
        value, status, score = _exact_score(call, free, rest)
    slope = _slope(jax.tree.leaves(score), jax.tree.leaves(real_part(direction)), status)
    return (value, status), (slope.astype(value.dtype), jax.tree.map(lambda _: None, status))


def _particle_score(
    call: Call, gradient: Gradient | None, free: Subject, rest: Subject
) -> tuple[Scalar, Status, PyTree]:
    routes = survey(free, rest)
    gradient = gradient or (Backward() if Backward().applies(routes) else MOP(1.0))
    unseen = gradient.check_parameters(routes)
    run, score = sweep(gradient, call, routes, free)
    status = run.status.after(fault_if(score.failed_at >= 0, Fault.GRADIENT), score.failed_at)
    pairs = zip(leaf_names(free), jax.tree.leaves((score.model, score.timeline)), strict=True)
    leaves = [leaf * jnp.nan if name in unseen else leaf for name, leaf in pairs]
    return run.log_likelihood(), status, leaves


def _exact_score(call: Call, free: Subject, rest: Subject) -> tuple[Scalar, Status, PyTree]:
    (value, status), score = jax.value_and_grad(
        lambda free: _run(call.about(eqx.combine(free, rest))), has_aux=True
    )(free)
    finite = all_of(map(jnp.isfinite, essential_leaves(score, essential_names(free))))
    return value, status.after(fault_if(~finite, Fault.EXACT_GRADIENT), 0), score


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
