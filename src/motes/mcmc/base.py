"""The interface of a Markov kernel, and the Metropolis-Hastings step (Hastings 1970).

With π the target density and q the proposal, a chain at x draws x' ~ q(. | x), and moves there
with probability

    alpha = min(1, π(x') q(x | x') / (π(x) q(x' | x)))

A kernel draws x' and gives the ratio of q, and `accept` does the rest. A `Point` carries log π(x),
which is not evaluated again. With an unbiased estimate in place of π, the same step is therefore
the pseudo-marginal algorithm (Andrieu and Roberts 2009).

A proposal whose log-density is NaN or `+inf` is rejected, and counted so that the run can warn.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray, PyTree

from motes.core import options
from motes.distributions import Simulator
from motes.distributions.adapters import adopt
from motes.distributions.base import Distribution, Scalar, all_of, mark_invalid
from motes.mcmc import positions
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics import draws
from motes.numerics.keys import Stream, derive
from motes.runtime.tracing import select

AdaptationParameters = Float[Array, " adapted"]
"""What a kernel adapts from its own results, such as a log step size. Each entry starts at 0."""

# A step size grows without limit if the acceptance rate never falls, as for booleans. This bound on
# the adaptation parameters keeps it from overflowing.
_ADAPTATION_BOUND = 30

IGNORES_ACCEPTANCE = (
    "Derivatives of this sampler would ignore which draws it accepts and resamples, and be wrong. "
    "Average the gradient of the log-density over its samples instead, and pass the sampler its "
    "inputs through jax.lax.stop_gradient."
)


@final
class PseudoMarginal(eqx.Module):
    """A density known only through an unbiased estimate (Andrieu and Roberts 2009).

    Pass it in place of a log-density or a log-likelihood. Each point keeps the estimate with which
    it was accepted, so the samples are exact however noisy that is. They mix well if its logarithm
    has a standard deviation under about 1.5.

    Args:
        fn: `fn(key, x)` gives the logarithm of an unbiased estimate of the density at `x`.
    """

    fn: Callable[..., Any]

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = options.function(fn, "fn", "key", "x")


@final
class LogDensity(eqx.Module):
    """A user's function, distribution or `PseudoMarginal`, called as `log_density(key, x)`."""

    source: Any
    name: str = eqx.field(static=True)

    def __init__(self, source: Any, name: str) -> None:
        if hasattr(source, "log_prob"):
            source = adopt(source, f"`{name}`")
        elif not isinstance(source, PseudoMarginal):
            source = options.function(source, name, "x")
        self.source, self.name = source, name

    @property
    def is_estimate(self) -> bool:
        return isinstance(self.source, PseudoMarginal)

    def __call__(self, key: PRNGKeyArray, x: PyTree) -> Scalar:
        if self.is_estimate:
            return options.log_weight(self.source.fn(key, x), self.name)
        fn = self.source.proper_log_prob if isinstance(self.source, Distribution) else self.source
        return options.log_weight(fn(x), self.name)

    def target(self) -> "Target":
        return Target(lambda key, x: (self(key, x), None), self.is_estimate, is_user_density=True)


class Point(NamedTuple):
    """The state of a chain: its position, and what the target returned at that position."""

    position: PyTree
    log_density: Scalar
    extra: PyTree
    gradient: positions.Vector | None = None
    """The gradient of the log-density, for a kernel that needs it."""


class Target(NamedTuple):
    """The law that a kernel must leave invariant."""

    fn: Callable[[PRNGKeyArray, PyTree], tuple[Scalar, PyTree]]
    """The log-density or its estimate, and anything else to carry with the point."""
    is_estimate: bool = False
    is_user_density: bool = False
    """Whether it is the user's own density, and not one that an algorithm made from it."""
    with_gradient: Callable[[PRNGKeyArray, PyTree], Point] | None = None
    """For an estimate, the point with an estimate of the gradient from the same random numbers."""

    def at(self, key: PRNGKeyArray, position: PyTree) -> Point:
        return Point(position, *self.fn(derive(key, Stream.TARGET), position))


class MoveInfo(NamedTuple):
    """The diagnostics of one step of a kernel."""

    acceptance: Scalar
    """The acceptance probability."""
    failed: Int32[Array, ""]
    """How many proposals were rejected for a density of NaN or `+inf`."""
    adaptation_update: AdaptationParameters
    """The direction in which to move the adaptation parameters. It has mean 0 once tuned."""
    impossible: Int32[ArrayLike, ""] = np.int32(0)
    """How many proposals were rejected for a density of zero."""


class Kernel(eqx.Module):
    """A Markov kernel that leaves any target invariant."""

    moves_integers: ClassVar[bool] = False
    needs_gradient: ClassVar[bool] = False
    takes_noisy_gradient: ClassVar[bool] = False
    """Whether it is still exact with the gradient of `Target.with_gradient`."""

    @abc.abstractmethod
    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> tuple[Point, MoveInfo]:
        """Make one move from a point that `prepared` has returned."""

    def has_units(self) -> bool:
        """Whether a setting is on the user's scale, so that the values must not be transformed."""
        return False

    def num_adapted(self) -> int:
        return 1

    def warmup_kernel(self) -> "Kernel":
        """The kernel to use early in a chain's warm-up, until the chain has found the target.

        It must have the same adaptation parameters and the same kind of point as this kernel.
        """
        return self

    def prepared(self, key: PRNGKeyArray, point: Point, target: Target) -> Point:
        """The point, with whatever else this kernel carries, such as a gradient."""
        return point

    def check(self, position: PyTree, target: Target) -> None:
        """Refuse a target that this kernel cannot serve."""
        name = type(self).__name__
        if not self.moves_integers and positions.integer_mask(position).any():
            raise TypeError(
                f"{name} moves only real numbers, and some values here are integers. Write them as "
                "floats, use RandomWalk(), or give them their own update in Gibbs."
            )
        is_served = self.takes_noisy_gradient and target.with_gradient is not None
        if self.needs_gradient and target.is_estimate and not is_served:
            raise TypeError(
                f"{name} needs the gradient of the density itself, not of an estimate. Use "
                "RandomWalk() or PCN()."
            )

    def repeated(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
        num_moves: int,
    ) -> tuple[Point, MoveInfo]:
        """Make several moves, with the same tuning."""

        def move(old: Point, number: Array) -> tuple[Point, MoveInfo]:
            return self.step(derive(key, Stream.MOVE, number), old, target, preconditioner, adapted)

        end, (acceptance, failed, update, impossible) = lax.scan(move, point, jnp.arange(num_moves))
        failed, impossible = (jnp.sum(count, dtype=jnp.int32) for count in (failed, impossible))
        return end, MoveInfo(acceptance.mean(), failed, update.mean(0), impossible)

    def transition(self, log_density: Any, x: PyTree, num_moves: int = 1) -> Distribution:
        """The law of `x` after some moves, for a `motes.FeynmanKac` to return. Nothing is tuned.

        Settings that were left out suit a target with unit scales.
        """
        target, x = LogDensity(log_density, "log_density").target(), positions.as_position(x)
        num_moves = options.whole_number(num_moves, "num_moves")
        if target.is_estimate:
            raise TypeError(
                "A bare transition cannot carry a PseudoMarginal's estimate from step to step. Use "
                "motes.mcmc.sample or motes.temper."
            )
        self.check(x, target)
        tuning = Preconditioner.standard(positions.size_of(x)), jnp.zeros(self.num_adapted())

        def moved(key: PRNGKeyArray) -> PyTree:
            start = self.prepared(key, target.at(key, x), target)
            end, info = self.repeated(key, start, target, *tuning, num_moves)
            valid = (end.log_density < jnp.inf) & (info.failed == 0)
            return jax.tree.map(lambda leaf: mark_invalid(leaf, valid), end.position)

        return Simulator(moved)


def accept(
    key: PRNGKeyArray, current: Point, proposed: Point, log_correction: ArrayLike
) -> tuple[Point, MoveInfo]:
    """Accept or reject the proposal x', given `log_correction` = log q(x | x') - log q(x' | x).

    A rejected chain keeps its whole point, so an estimated density is never drawn again.
    """
    is_finite = all_of(map(jnp.isfinite, jax.tree.leaves(proposed.position)))
    valid = proposed.log_density < jnp.inf
    log_ratio = proposed.log_density - current.log_density + log_correction
    acceptance = jnp.where(
        is_finite & valid & ~jnp.isnan(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0
    )
    accepted = draws.uniform(derive(key, Stream.ACCEPTANCE), (), float) < acceptance
    impossible = (proposed.log_density == -jnp.inf).astype(jnp.int32)
    report = MoveInfo(acceptance, (is_finite & ~valid).astype(jnp.int32), jnp.zeros(1), impossible)
    if not any(map(jnp.ndim, jax.tree.leaves(current.extra))):
        return select(accepted, proposed, current), report
    # XLA on a CPU would fuse the draws into the copying of a cloud or a path, and LLVM's vectoriser
    # may then never finish. Only a branch parts them. This one is always taken.
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, lambda: select(accepted, proposed, current), lambda: current), report


def apply_update(
    adapted: AdaptationParameters, increment: AdaptationParameters
) -> AdaptationParameters:
    """The adaptation parameters after one stochastic approximation step."""
    return jnp.clip(adapted + increment, -_ADAPTATION_BOUND, _ADAPTATION_BOUND)


def with_target_acceptance(
    outcome: tuple[Point, MoveInfo], rate: ArrayLike
) -> tuple[Point, MoveInfo]:
    """The same result, with an update that adapts the log step size to this acceptance rate."""
    point, report = outcome
    return point, report._replace(adaptation_update=(report.acceptance - rate)[None])
