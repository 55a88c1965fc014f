"""Draws from a proposal, with the ratio of a target's density to the proposal's at each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.core import options
from motes.distributions.adapters import adopt, looks_like_distribution
from motes.distributions.base import Distribution
from motes.engine.status import CAUSES, Fault, fault_if
from motes.numerics.keys import per_particle
from motes.runtime import memory

WORDING = {
    Fault.OBSERVATION: (
        "`log_density` gave NaN or +inf at a draw from `proposal`. Off the support, return -inf, "
        "as with jnp.where(x > 0, ..., -jnp.inf). " + CAUSES
    ),
    Fault.PROPOSAL: "`proposal` gave NaN, or a draw where it has no finite density. " + CAUSES,
}


def real_number(value: Any, name: str) -> Float[Array, ""]:
    """Check that an argument is one real number, which may be traced, and return it as a float."""
    if not eqx.is_array_like(value) or jnp.ndim(value) or jnp.iscomplexobj(value):
        raise TypeError(
            f"`{name}` must be one number, but is {value!r:.60}. Use jax.vmap to run over several."
        )
    return jnp.asarray(value, float)


def _with_density(law: Any, name: str) -> Distribution:
    law = adopt(law, f"`{name}`")
    if not law.has_density() or law.is_singular():
        raise TypeError(
            f"`{name}` needs a density, and this {type(law).__name__} has none. Use a named "
            "distribution, or an object with `sample(key)` and `log_prob(value)`."
        )
    # NumPyro keeps Python floats, and each new one would be compiled anew.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, law)


class Proposed(NamedTuple):
    """Draws along the first axis, and both log-densities at each."""

    values: PyTree
    log_target: Float[Array, " draws"]
    log_proposal: Float[Array, " draws"]
    valid: Bool[Array, " draws"]

    def log_ratios(self) -> Float[Array, " draws"]:
        return self.log_target - self.log_proposal

    def fault(self) -> Int32[Array, ""]:
        valid = jnp.all(self.valid & jnp.isfinite(self.log_proposal))
        target = fault_if(~jnp.all(self.log_target < jnp.inf), Fault.OBSERVATION)
        return fault_if(~valid, Fault.PROPOSAL, target)


class Ratio(NamedTuple):
    """A target density p and a proposal q, for the ratio p / q."""

    target: Distribution | Callable[[PyTree], ArrayLike]
    proposal: Distribution

    @classmethod
    def of(cls, log_density: Any, proposal: Any) -> "Ratio":
        proposal = _with_density(proposal, "proposal")
        if not proposal.has_sampler():
            raise TypeError(
                f"`proposal` needs a sampler, and this {type(proposal).__name__} has none. Use a "
                "named distribution. The target comes first, and the proposal after it."
            )
        if looks_like_distribution(log_density):
            return cls(_with_density(log_density, "log_density"), proposal)
        return cls(options.function(log_density, "log_density", "x"), proposal)

    def propose(self, key: PRNGKeyArray, count: int) -> Proposed:
        """Independent draws, from a derived key."""
        log_density = self.target.log_prob if isinstance(self.target, Distribution) else self.target

        def draw(key: PRNGKeyArray) -> Proposed:
            value, valid, _, _ = self.proposal.draw(key)
            log_target = options.log_weight(log_density(value), "log_density")
            return Proposed(value, log_target, self.proposal.log_prob(value).astype(float), valid)

        return jax.vmap(draw)(per_particle(key, count))

    def require_room(self, count: int, bytes_beside_each: int, arguments: PyTree) -> None:
        memory.require(
            count * (memory.size_of(self.proposal.template()) + bytes_beside_each),
            f"Holding {count:,} draws",
            "Lower `num_samples`, and call again with new keys.",
            arguments=(self, arguments),
        )
