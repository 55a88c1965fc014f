"""Importance sampling, plain and self-normalised (Geweke 1989).

For a function h, draws x^i ~ q and weights w^i = p(x^i) / q(x^i), with sd the sample's standard
deviation:

    plain:            I = mean_i w^i h(x^i),     error = sd(w h) / sqrt(N)
    self-normalised:  I = sum_i W^i h(x^i),      error = sd(N W (h - I)) / sqrt(N)

The mean weight estimates Z, the integral of p. The errors assume a finite variance, which
`tails.py` checks.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.frames import Labels
from motes.core.results import Result, tree_columns
from motes.core.verbs import entry_point
from motes.engine.status import CAUSES, Fault, MonteCarloWarning, Status, fault_if, raise_or_warn
from motes.engine.weights import Weights
from motes.montecarlo.ratios import WORDING, Ratio
from motes.montecarlo.tails import FEWEST_EFFECTIVE_TERMS, HEAVY_SHAPE, Tail
from motes.numerics.keys import Stream, as_key, derive
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete
from motes.runtime.warning import warn


@final
class ImportanceStatus(Status):
    """The first failure. There are no steps, so `step` is -1."""

    wording: ClassVar[dict[Fault, str]] = WORDING | {
        Fault.COLLAPSE: (
            "Every weight is zero: `log_density` is -inf at every draw. Use a proposal that covers "
            "the target's support, or more samples."
        ),
        Fault.SUMMAND: "`fn` gave NaN or infinity at a draw whose weight is not zero. " + CAUSES,
    }


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ImportanceResult(Result):
    """An importance sampling estimate, with the evidence for trusting it."""

    estimate: PyTree
    standard_error: PyTree
    ess: Float[Array, ""]
    """The effective sample size of the weights w."""
    tail_index: Float[Array, ""]
    """Pareto k of w, or for the plain estimator the largest k of |fn| w over the entries of `fn`.

    It is `-inf` where the largest terms are all equal, and NaN where too few stand out to fit.
    """
    reliable: Bool[Array, ""]
    """False where a call with concrete values warns or raises."""
    log_normalizer: Float[Array, ""]
    """The logarithm of the mean weight, which is unbiased for the target's integral."""
    samples: PyTree
    log_weights: Float[Array, " samples"]
    """The unnormalised log-weights, log p - log q."""
    status: Status

    def _is_batched(self) -> bool:
        return np.ndim(self.ess) > 0

    def _headline(self) -> str:
        headline = (
            f"Importance sampling: ESS {self.ess:,.0f} of {len(self.log_weights):,}, "
            f"tail index {self.tail_index:.2f}, log-normalizer {self.log_normalizer:.3f}"
        )
        if not self.status.ok:
            return f"{headline}\n{self.status.message}"
        return headline if self.reliable else f"{headline}\nThe standard error is not reliable."

    def _row_labels(self) -> Labels:
        return Labels(list(_entries(self.estimate)), "entry")

    def _columns(self) -> dict[str, np.ndarray]:
        trees = {"estimate": self.estimate, "standard_error": self.standard_error}
        return {name: np.concatenate([*_entries(tree).values()]) for name, tree in trees.items()}


def _entries(tree: PyTree) -> dict[str, np.ndarray]:
    return tree_columns("fn", jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree))


@entry_point
def importance(
    fn: Callable[[PyTree], PyTree],
    log_density: Callable[[PyTree], ArrayLike] | Any,
    proposal: Any,
    *,
    num_samples: int,
    key: PRNGKeyArray,
    self_normalized: bool = True,
) -> ImportanceResult:
    """The mean of `fn` under a density p, from N draws of a proposal q with weights w = p / q.

    The self-normalised estimate is sum(w fn) / sum(w). Its bias is of order 1/N, and its standard
    error is by the delta method (Geweke 1989). The plain one is mean(w fn), which is unbiased for
    the integral of p fn. Both call each function N times. Neither can see a part of the target
    that the proposal never reaches.

    Args:
        fn: A function of one value, which returns a pytree of real arrays.
        log_density: log p: a function of one value, or a distribution.
        proposal: A distribution with a sampler and a density.
        num_samples: N.
        key: A random key.
        self_normalized: Whether to divide by the mean weight, so that p needs no constant.

    Warns:
        MonteCarloWarning: If |fn| w, or w when self-normalised, has a tail that suggests an
            infinite variance (Zhang and Stephens 2009; Vehtari et al. 2024), or is carried by
            fewer than 10 draws. Under `jit` or `vmap`, see `reliable` instead.

    Raises:
        ModelError: If a density is NaN, or `fn` is not finite where the weight is not zero. Under
            `jit` or `vmap`, see `status` instead.
    """
    result, tails = _importance(
        options.function(fn, "fn", "x"),
        Ratio.of(log_density, proposal),
        options.whole_number(num_samples, "num_samples", 2),
        as_key(key),
        options.flag(self_normalized, "self_normalized"),
    )
    raise_or_warn(result.status)
    is_unreliable = concrete(result.status.ok & ~result.reliable)
    if is_unreliable is not None and is_unreliable:
        warn(_warning_message(tails), MonteCarloWarning)
    return result


def _warning_message(tails: Tail) -> str:
    shape, heavy, effective_sizes = map(np.asarray, tails)
    reasons = []
    if heavy.any():
        reasons.append(
            f"The weights, or their products with `fn`, are heavy-tailed: the Pareto index is "
            f"{shape[heavy].max():.2f}, and above {HEAVY_SHAPE} the variance is infinite."
        )
    if effective_sizes.min() == 0:
        reasons.append("`fn`, or an entry of it, is zero at every draw that has weight.")
    elif effective_sizes.min() < FEWEST_EFFECTIVE_TERMS:
        reasons.append(f"The estimate rests on about {effective_sizes.min():.1f} draws.")
    return (
        f"{' '.join(reasons)} The standard error cannot be trusted. Use a proposal with heavier "
        "tails, such as StudentT, and with more mass where |fn| times the density is large."
    )


def _real_value(fn: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    value = fn(x)
    leaves = jax.tree.leaves(value)
    real = all(eqx.is_array_like(leaf) and not jnp.iscomplexobj(leaf) for leaf in leaves)
    if not (real and sum(map(jnp.size, leaves))):
        raise TypeError(f"`fn` must return real arrays, or a pytree of them, not {value!r:.60}.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), value)


def _scaled_products(values: Array, log_weights: Array) -> tuple[Array, Array]:
    """The products w h for each entry of h, divided by their largest magnitude, and the divisor.

    With this scaling, the terms of a probability of 1e-30 can be squared in float32.
    """
    log_weights = jnp.where(values == 0, -jnp.inf, log_weights)
    peak = lax.stop_gradient(jnp.max(jnp.log(jnp.abs(values)) + log_weights, 1))
    peak = jnp.where(peak == -jnp.inf, 0, peak)
    return values * jnp.exp(log_weights - peak[:, None]), jnp.exp(peak)


@filter_jit
def _importance(
    fn: Callable[[PyTree], PyTree], ratio: Ratio, count: int, key: PRNGKeyArray, normalize: bool
) -> tuple[ImportanceResult, Tail]:
    template = jax.eval_shape(lambda x: _real_value(fn, x), ratio.proposal.template())
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, template))
    ratio.require_room(count, 3 * (zeros.size + 1) * zeros.dtype.itemsize, (fn, key))
    drawn = ratio.propose(derive(key, Stream.INITIAL), count)
    weights = Weights.of(drawn.log_ratios())
    values = jax.vmap(lambda x: ravel_pytree(_real_value(fn, x))[0], out_axes=1)(drawn.values)
    values = jnp.where(weights.log == -jnp.inf, 0, values)

    status = ImportanceStatus.clean().after(drawn.fault(), -1).after(weights.fault(), -1)
    status = status.after(fault_if(~jnp.isfinite(values).all(), Fault.SUMMAND), -1)

    log_weights = weights.log_relative() if normalize else weights.log
    terms, scale = _scaled_products(values, log_weights)
    estimate = scale * terms.mean(1)
    if normalize:
        residuals, scale = _scaled_products(values - estimate[:, None], log_weights)
        # A second pass removes the rounding of the first, which matters for a mean far from 0.
        estimate += scale * residuals.mean(1)
        terms = jnp.concatenate([weights.scaled[None], terms])
    else:
        residuals = terms
    error = scale * residuals.std(1, ddof=1) / math.sqrt(count)

    tails = jax.vmap(Tail.of)(jnp.abs(terms))
    defined = status.ok if normalize else ~status.is_error()
    result = ImportanceResult(
        estimate=unravel(jnp.where(defined, estimate, jnp.nan)),
        standard_error=unravel(jnp.where(status.ok, error, jnp.nan)),
        ess=jnp.where(status.ok, weights.ess(), jnp.where(status.is_error(), jnp.nan, 0)),
        tail_index=jnp.where(
            status.ok, tails.shape[0] if normalize else jnp.nanmax(tails.shape), jnp.nan
        ),
        reliable=status.ok
        & ~tails.heavy.any()
        & (tails.effective_size.min() >= FEWEST_EFFECTIVE_TERMS),
        log_normalizer=status.mask(weights.log_mean()),
        samples=drawn.values,
        log_weights=weights.log,
        status=status,
    )
    return result, tails
