"""Rejection sampling (von Neumann 1951).

For an unnormalised density p, a proposal q and a bound M >= p / q, repeat:

    x ~ q,    u ~ Uniform(0, 1),    accept x if u < p(x) / (M q(x))

The mean of p / q over all proposals estimates Z, the integral of p. Proposals are made in batches
of a fixed size, so that the loop compiles, and each one is checked against the bound.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.results import Result, tree_columns
from motes.core.verbs import entry_point
from motes.distributions.base import mark_invalid
from motes.engine.status import Fault, ModelError, Status, fault_if
from motes.montecarlo.ratios import WORDING, Ratio, real_number
from motes.numerics import draws
from motes.numerics.keys import Stream, as_key, derive
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, refuse_derivatives

# The smallest batch still tests the bound and measures the rate when few samples are wanted.
_SMALLEST_BATCH, _LARGEST_BATCH = 2**10, 2**16
_MOST_PROPOSALS = 2**31 - 1 - _LARGEST_BATCH
# A tight bound may be exceeded by this many rounding errors of the two log-densities.
_ROUNDINGS = 16


@final
class RejectionStatus(Status):
    """The first failure. `step` counts batches of proposals."""

    wording: ClassVar[dict[Fault, str]] = WORDING | {
        Fault.BOUND: (
            "`log_bound` is too low: log_density(x) - proposal.log_prob(x) exceeds it, so the "
            "draws would have the wrong law. Raise it to the supremum of that log-ratio. If there "
            "is none, use a proposal with heavier tails."
        ),
        Fault.COLLAPSE: (
            "No proposal was accepted, because `log_density` is -inf at every one. Use a proposal "
            "that covers the target's support."
        ),
        Fault.UNFINISHED: (
            "Too few proposals were accepted. Lower `log_bound` if it is far above the largest "
            "log-ratio, use a proposal nearer the target, or raise `max_proposals`."
        ),
    }


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RejectionResult(Result):
    """Independent draws from the target, and what they cost."""

    samples: PyTree
    """The draws, along the first axis. After a failure they are all NaN, or -1 for counts."""
    acceptance_rate: Float[Array, ""]
    """The fraction accepted of all proposals, including the unneeded ones of the last batch."""
    log_normalizer: Float[Array, ""]
    """The logarithm of the mean density ratio, which estimates the target's integral."""
    status: Status

    def _is_batched(self) -> bool:
        return np.ndim(self.acceptance_rate) > 0

    def _headline(self) -> str:
        headline = (
            f"Rejection sampling: acceptance rate {self.acceptance_rate:.3g}, "
            f"log-normalizer {self.log_normalizer:.3f}"
        )
        return headline if self.status.ok else f"{headline}\n{self.status.message}"

    def _columns(self) -> dict[str, np.ndarray]:
        return tree_columns("sample", self.samples)


class _Tally(NamedTuple):
    """Running totals over the batches so far."""

    proposed: Int32[Array, ""]
    accepted: Int32[Array, ""]
    largest: Float[Array, ""]
    """The largest log-ratio log(p / q)."""
    total: Float[Array, ""]
    """The sum of the ratios p / q, divided by the largest."""

    def after(self, log_ratios: Array, counted: Array, accepted: Array) -> "_Tally":
        largest = jnp.maximum(self.largest, log_ratios.max())
        shift = jnp.where(largest == -jnp.inf, 0, largest)
        return _Tally(
            self.proposed + counted.sum(dtype=jnp.int32),
            self.accepted + accepted.sum(dtype=jnp.int32),
            largest,
            self.total * jnp.exp(self.largest - shift) + jnp.exp(log_ratios - shift).sum(),
        )


_Carry = tuple[PyTree, _Tally, Status]


@entry_point
def rejection(
    log_density: Callable[[PyTree], ArrayLike] | Any,
    proposal: Any,
    log_bound: ArrayLike,
    *,
    num_samples: int,
    key: PRNGKeyArray,
    max_proposals: int | None = None,
) -> RejectionResult:
    """Exact, independent draws from a density p, by rejection (von Neumann 1951).

    A draw x from the proposal q is kept with probability p(x) / (M q(x)). A sample costs M / Z
    proposals on average, where Z is the integral of p. The bound is checked at every proposal, so
    it can be wrong unnoticed only where none fell. Stopping at the last batch needed gives the two
    estimates a bias of the order of one over the number accepted.

    Args:
        log_density: log p, up to a constant: a function of one value, or a distribution.
        proposal: A distribution with a sampler and a density.
        log_bound: log M, no less than `log_density(x) - proposal.log_prob(x)` at any x.
        num_samples: How many draws.
        key: A random key.
        max_proposals: The number of proposals after which to give up. By default 1,000 for each
            sample, and at least a million.

    Raises:
        ModelError: If the bound is exceeded, too few proposals are accepted, or a density is NaN.
            Under `jit` or `vmap`, see `status` instead.
    """
    ratio, log_bound = Ratio.of(log_density, proposal), real_number(log_bound, "log_bound")
    if (bound := concrete(log_bound)) is not None and not np.isfinite(bound):
        raise ValueError(
            f"`log_bound` must be finite, but is {bound}. If the density ratio has no bound, use a "
            "proposal with heavier tails, or motes.montecarlo.importance."
        )
    count = options.whole_number(num_samples, "num_samples")
    if max_proposals is None:
        max_proposals = max(10**6, 1000 * count)
    budget = min(options.whole_number(max_proposals, "max_proposals", count), _MOST_PROPOSALS)
    result, tally = _rejection(ratio, log_bound, count, as_key(key), jnp.int32(budget))
    kind = concrete(result.status.kind)
    if kind is None or kind == Fault.NONE:
        return result
    if int(kind) in WORDING:
        raise ModelError(result.status.message)
    raise ModelError(
        f"{result.status.message} Of {tally.proposed:,} proposals, {tally.accepted:,} were "
        f"accepted, with {count:,} wanted. The largest log-ratio seen is {tally.largest:.7g}, and "
        f"`log_bound` is {log_bound:.7g}."
    )


@filter_jit
def _rejection(
    ratio: Ratio, log_bound: Array, count: int, key: PRNGKeyArray, budget: Array
) -> tuple[RejectionResult, _Tally]:
    batch_size, dtype = min(max(count, _SMALLEST_BATCH), _LARGEST_BATCH), log_bound.dtype
    ratio.require_room(count + batch_size, dtype.itemsize, (key, log_bound))

    def unfinished(carry: _Carry) -> Array:
        _, tally, status = carry
        return status.ok & (tally.accepted < count) & (tally.proposed < budget)

    def try_batch(carry: _Carry) -> _Carry:
        samples, tally, status = carry
        index = tally.proposed // batch_size
        batch = ratio.propose(derive(key, Stream.STEP, index), batch_size)
        within_budget = jnp.arange(batch_size) < budget - tally.proposed
        log_ratios = jnp.where(within_budget, batch.log_ratios(), -jnp.inf)
        # Accept or reject, and append the accepted draws. An index past the end is dropped.
        u = draws.uniform(derive(key, Stream.ACCEPTANCE, index), (batch_size,), dtype)
        accepted = jnp.log(u) < log_ratios - log_bound
        slots = jnp.where(accepted, tally.accepted + jnp.cumsum(accepted) - 1, count)
        samples = jax.tree.map(
            lambda kept, new: kept.at[slots].set(new, mode="drop"), samples, batch.values
        )
        # Check the bound, to within rounding.
        magnitude = 1 + jnp.abs(batch.log_target) + jnp.abs(batch.log_proposal)
        bounded = log_ratios - log_bound <= _ROUNDINGS * jnp.finfo(dtype).eps * magnitude
        status = status.after(batch.fault(), index)
        status = status.after(fault_if(~bounded.all(), Fault.BOUND), index)
        return samples, tally.after(log_ratios, within_budget, accepted), status

    template = ratio.proposal.template()
    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), template)
    fresh = _Tally(jnp.int32(0), jnp.int32(0), jnp.full((), -jnp.inf, dtype), jnp.zeros((), dtype))
    samples, tally, status = refuse_derivatives(
        lax.while_loop(unfinished, try_batch, (empty, fresh, RejectionStatus.clean())),
        "Accepting or rejecting has no derivative. Use motes.montecarlo.importance.",
    )
    failure = fault_if(tally.largest == -jnp.inf, Fault.COLLAPSE, Fault.UNFINISHED)
    last = (tally.proposed - 1) // batch_size
    status = status.after(fault_if(tally.accepted < count, failure), last)
    proposed, valid = tally.proposed.astype(dtype), status.ok | (status.kind == Fault.COLLAPSE)
    result = RejectionResult(
        jax.tree.map(lambda leaf: mark_invalid(leaf, status.ok), samples),
        tally.accepted / proposed,
        jnp.where(valid, tally.largest + jnp.log(tally.total / proposed), jnp.nan),
        status,
    )
    return result, tally
