"""Four Metropolis-Hastings kernels: random walk, independent, Crank-Nicolson and Langevin.

With π the target in d dimensions, m and L L^T the mean and covariance of the preconditioner, ξ a
standard normal vector and h the step size, the proposals are:

    RandomWalk   x' = x + h L ξ                                  Metropolis et al. 1953
    Independent  x' ~ q                                          Tierney 1994
    PCN          x' = m + sqrt(1 - h^2) (x - m) + h L ξ          Cotter et al. 2013
    MALA         x' = x + h^2 / 2 L L^T grad log π(x) + h L ξ    Roberts and Tweedie 1996

Unless it is given, h is a default times exp(a), where a is the kernel's adaptation parameter. The
default is 2.38 / sqrt(d) for the random walk, 1 / 2 for PCN, and 1.4 / d^(1/6) for MALA.

For PCN, m and L are those of the normal `reference`. Without a reference, PCN preserves a fitted
Student t law instead, whose heavier tails keep the chain from sticking: see `crank_nicolson`.
`Independent` without a proposal takes that step with h = 1. MALA's drift is truncated.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.constraints import PositiveDefinite
from motes.distributions import Joint, MultivariateNormal, Normal
from motes.distributions.base import Distribution, Scalar, as_float
from motes.distributions.composed import as_law
from motes.mcmc import positions
from motes.mcmc.base import (
    AdaptationParameters,
    Kernel,
    MoveInfo,
    Point,
    Target,
    accept,
    with_target_acceptance,
)
from motes.mcmc.positions import Vector, flatten, unflatten
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics import draws
from motes.numerics.keys import Stream, derive
from motes.numerics.small import total
from motes.runtime.tracing import concrete

Moved = tuple[Point, MoveInfo]

_PCN_RATE = 0.3
_NOISY_MALA_RATE = 0.35
# The Langevin drift is truncated at this multiple of the typical length of the noise. Without a
# limit, a chain in a light tail overshoots for ever (Roberts and Tweedie 1996).
_LONGEST_DRIFT = 4.0


def _noise(key: PRNGKeyArray, point: Point) -> Vector:
    return draws.normal(key, (positions.size_of(point.position),), float)


def checked_size(value: Any, name: str, high: float = math.inf) -> PyTree:
    """Check a step size: a pytree of positive numbers, which may be traced, or None."""
    meaning = "above 0" + (f" and at most {high:g}" if high < math.inf else "")
    if not all(map(eqx.is_array_like, jax.tree.leaves(value))):
        raise TypeError(f"`{name}` must be a number {meaning}, but is {value!r:.60}.")
    value = jax.tree.map(as_float, value)
    for host in map(concrete, jax.tree.leaves(value)):
        if host is not None and not ((host > 0) & (host <= high) & (host < math.inf)).all():
            raise ValueError(
                f"`{name}` must be {meaning}, but is {host}. Omit it to have it tuned."
            )
    return value


def for_each_entry(sizes: PyTree, position: PyTree, name: str) -> Preconditioner:
    """A diagonal preconditioner with these scales: one number, or a pytree like the position."""
    try:
        scales = jax.tree.map(
            lambda size, part: jax.tree.map(lambda x: jnp.broadcast_to(size, x.shape), part),
            sizes,
            position,
        )
    except ValueError:
        raise ValueError(
            f"`{name}` is like {laws.describe(sizes)}, but the values to move are like "
            f"{laws.describe(position)}. Give one number, or the same names and shapes."
        ) from None
    return Preconditioner.diagonal(0 * flatten(scales), flatten(scales))


def require_like(law: Distribution, position: PyTree, name: str) -> None:
    """Refuse a law whose draws could not take this position's place."""
    template = laws.require_sampler(law, name).template()
    if laws.describe(template) != laws.describe(position):
        raise ValueError(
            f"`{name}` draws values like {laws.describe(template)}, but those to move are like "
            f"{laws.describe(position)}. Give both the same names and shapes."
        )
    for drawn, current in zip(jax.tree.leaves(template), jax.tree.leaves(position), strict=True):
        if jnp.issubdtype(drawn.dtype, jnp.inexact) and not eqx.is_inexact_array(current):
            raise TypeError(f"`{name}` draws real numbers for integers. Write the start as floats.")


@final
class RandomWalk(Kernel):
    """Normal steps (Metropolis et al. 1953), rounded at random for integers.

    By default they have the target's covariance (Haario, Saksman and Tamminen 2001), and a length
    tuned for an acceptance rate from 0.44 in one dimension to 0.23 in many.

    Args:
        scale: A fixed standard deviation: one number, or a pytree like the values.
        covariance: Or a fixed covariance, of all entries in the order of `jax.tree.leaves`.
    """

    scale: PyTree
    covariance: Float[Array, "size size"] | None
    moves_integers: ClassVar[bool] = True

    def __init__(self, scale: PyTree = None, *, covariance: ArrayLike | None = None) -> None:
        if scale is not None and covariance is not None:
            raise ValueError("`covariance` takes the place of `scale`. Give only one of them.")
        self.scale = checked_size(scale, "scale")
        self.covariance = None if covariance is None else jnp.atleast_2d(as_float(covariance))
        host = None if self.covariance is None else concrete(self.covariance)
        kind = PositiveDefinite()
        if host is not None and not (kind.accepts_shape(host.shape) and kind.contains(host)):
            raise ValueError(f"`covariance` must be {kind.requirement()}, but is {host}.")

    def has_units(self) -> bool:
        return self.scale is not None or self.covariance is not None

    def check(self, position: PyTree, target: Target) -> None:
        size = positions.size_of(position)
        if self.covariance is not None and self.covariance.shape != (size, size):
            raise ValueError(
                f"`covariance` has shape {self.covariance.shape}, but there are {size} entries to "
                "move. Give a row and a column for each."
            )

    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> Moved:
        noise = _noise(key, point)
        if self.covariance is not None:
            step = MultivariateNormal(jnp.zeros(()), self.covariance).draw_with(key, noise).value
        elif self.scale is not None:
            step = for_each_entry(self.scale, point.position, "scale").unstandardized(noise)
        else:
            step = preconditioner.unstandardized(noise) * walk_length(len(noise), adapted[0])
        proposed = target.at(key, positions.shifted(derive(key, Stream.PART), point.position, step))
        return with_target_acceptance(
            accept(key, point, proposed, 0), walk_rate(len(noise), adapted[0], target)
        )


def walk_length(size: int, log_scale: ArrayLike) -> Scalar:
    """The step size of a random walk in `size` dimensions.

    At a `log_scale` of 0 it is optimal for a normal target (Gelman, Roberts and Gilks 1996).
    """
    return jnp.exp(log_scale) * 2.38 / math.sqrt(size)


def walk_rate(size: int, log_scale: Scalar, target: Target) -> ArrayLike:
    """The acceptance rate at which to aim a random walk."""
    return _attainable(0.23 + 0.21 / size, log_scale, target)


def _attainable(rate: float, log_scale: Scalar, target: Target) -> ArrayLike:
    # Noise in an estimated density lowers the acceptance rate however short the step is, but hardly
    # changes the best step size (Sherlock et al. 2015). So the rate to aim at falls as the step
    # shrinks, which keeps the step from shrinking without limit.
    return rate * jnp.exp(jnp.minimum(2 * log_scale, 0)) if target.is_estimate else rate


def crank_nicolson_update(acceptance: Scalar, log_size: Scalar, target: Target) -> Scalar:
    """The adaptation update of a Crank-Nicolson step's log step size.

    The step size is capped at 1, so a `log_size` above 0 has no effect. The last term keeps it from
    growing without limit there.
    """
    return acceptance - _attainable(_PCN_RATE, log_size + 1, target) - jnp.maximum(log_size, 0) / 2


def crank_nicolson(
    key: PRNGKeyArray, x: Vector, preconditioner: Preconditioner, step_size: ArrayLike
) -> tuple[Vector, Scalar]:
    """A proposal that is reversible for the fitted Student t law, and its log-correction.

    That law is a normal with a random variance s, which is drawn given `x` (Grumitt, Karamanis and
    Seljak 2024). With z the value of `x` standardised by the law's location and scale matrix:

        s  ~ InverseGamma((d + df) / 2, (df + |z|^2) / 2)
        z' = sqrt(1 - h^2) z + h sqrt(s) ξ

    The log-correction is log t(z) - log t(z'), where t is the Student t density. With a step size
    of h = 1 the proposal is nearly independent of `x`.
    """
    size, df = len(x), preconditioner.df
    t_scale = jnp.sqrt((df - 2) / df)
    noise = draws.normal(key, (size + 1,), float)
    z = preconditioner.standardized(x - preconditioner.mean) / t_scale
    # One try at a gamma draw d v by rejection (Marsaglia and Tsang 2000). It fails a few times in a
    # hundred, whatever `x` is, so the chain can stay where it is without harm to invariance.
    gamma_d = (size + df) / 2 - 1 / 3
    gamma_v = (1 + noise[size] / jnp.sqrt(9 * gamma_d)) ** 3
    log_bound = noise[size] ** 2 / 2 + gamma_d * (1 - gamma_v + jnp.log(gamma_v))
    has_gamma = jnp.log(draws.uniform(derive(key, Stream.MIXING), (), float)) < log_bound
    variance = (df + total(z**2)) / (2 * gamma_d * gamma_v)
    z_new = jnp.sqrt(1 - step_size**2) * z + step_size * jnp.sqrt(variance) * noise[:size]
    correction = (size + df) / 2 * jnp.log((df + total(z_new**2)) / (df + total(z**2)))
    proposal = x + preconditioner.unstandardized(z_new - z) * t_scale
    return jnp.where(has_gamma, proposal, x), jnp.where(has_gamma, correction, -jnp.inf)


def _student_t_step(
    key: PRNGKeyArray,
    point: Point,
    target: Target,
    preconditioner: Preconditioner,
    step_size: ArrayLike,
) -> Moved:
    x, correction = crank_nicolson(key, flatten(point.position), preconditioner, step_size)
    return accept(key, point, target.at(key, unflatten(x, point.position)), correction)


def metropolis_hastings_step(
    key: PRNGKeyArray, point: Point, target: Target, law_at: Callable[[PyTree], Distribution]
) -> Moved:
    """A Metropolis-Hastings step that proposes from `law_at(position)`."""
    old, law = point.position, law_at(point.position)
    new = laws.cast(law.sample(key), old)
    log_forward = law.log_prob(new)
    point, report = accept(
        key, point, target.at(key, new), law_at(new).proper_log_prob(old) - log_forward
    )
    return point, report._replace(failed=report.failed | jnp.isnan(log_forward))


@final
class Independent(Kernel):
    """Proposals from one law, wherever the chain is (Tierney 1994).

    It mixes at once if that law is close to the target, and sticks if its tails are lighter.

    Args:
        proposal: A distribution, or a dict of them. By default a Student t fitted to the target.
    """

    proposal: Distribution | None

    def __init__(self, proposal: Any = None) -> None:
        self.proposal = None if proposal is None else as_law(proposal, "`proposal`")
        if self.proposal is not None and not self.proposal.has_density():
            raise TypeError("`proposal` needs a density. Use a named distribution.")

    def has_units(self) -> bool:
        return self.proposal is not None

    def warmup_kernel(self) -> Kernel:
        # A proposal fitted to the chain's own draws would keep the chain near its start.
        return RandomWalk() if self.proposal is None else self

    def check(self, position: PyTree, target: Target) -> None:
        if self.proposal is None:
            return super().check(position, target)
        require_like(self.proposal, position, "proposal")

    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> Moved:
        if (proposal := self.proposal) is None:
            return _student_t_step(key, point, target, preconditioner, 1.0)
        return metropolis_hastings_step(key, point, target, lambda _: proposal)


def _is_normal(law: Distribution) -> bool:
    if isinstance(law, Joint):
        return all(map(_is_normal, law.parts))
    return isinstance(law, Normal | MultivariateNormal)


@final
class PCN(Kernel):
    """Preconditioned Crank-Nicolson steps, which preserve a reference law (Cotter et al. 2013).

    With a normal prior as the reference, only the likelihood decides, so the acceptance rate does
    not fall as a function is discretised more finely. The log-density still includes the prior.

    Args:
        step_size: From near 0, for short steps, to 1, for independent ones. Tuned by default.
        reference: A normal distribution, or a dict of them. By default a Student t fitted to the
            target.
    """

    step_size: Scalar | None
    reference: Distribution | None

    def __init__(self, step_size: ArrayLike | None = None, *, reference: Any = None) -> None:
        self.step_size = checked_size(step_size, "step_size", high=1)
        if self.step_size is not None and not (
            eqx.is_array(self.step_size) and not self.step_size.ndim
        ):
            raise ValueError("`step_size` must be one number. Put the scales in `reference`.")
        self.reference = None if reference is None else as_law(reference, "`reference`")
        if self.reference is not None and not _is_normal(self.reference):
            raise TypeError(
                "`reference` must be a Normal, a MultivariateNormal or a dict of them. Omit it to "
                "have one fitted."
            )

    def has_units(self) -> bool:
        return self.reference is not None

    def warmup_kernel(self) -> Kernel:
        return RandomWalk() if self.reference is None else self

    def check(self, position: PyTree, target: Target) -> None:
        super().check(position, target)
        if self.reference is not None:
            require_like(self.reference, position, "reference")

    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> Moved:
        log_size = adapted[0] - math.log(2)
        h = jnp.minimum(jnp.exp(log_size), 1) if self.step_size is None else self.step_size
        if (reference := self.reference) is None:
            outcome = _student_t_step(key, point, target, preconditioner, h)
        else:
            centre = flatten(reference.draw_with(key, jnp.zeros(reference.noise_size())).value)
            old, fresh = flatten(point.position) - centre, flatten(reference.sample(key)) - centre
            new = unflatten(centre + jnp.sqrt(1 - h**2) * old + h * fresh, point.position)
            correction = reference.log_prob(point.position) - reference.log_prob(new)
            outcome = accept(key, point, target.at(key, new), correction)
        point, report = outcome
        log_size_update = crank_nicolson_update(report.acceptance, log_size, target)
        return point, report._replace(adaptation_update=log_size_update[None])


@final
class MALA(Kernel):
    """Normal steps with a drift up the gradient (Roberts and Tweedie 1996).

    By default they have the target's covariance, and a length tuned for an acceptance rate of 0.57.
    It needs about d^(1/3) steps to cross a target in d dimensions, where a random walk needs d.

    As the `move` of `PMMH` it is particle MALA (Nemeth, Sherlock and Fearnhead 2016). Each point
    keeps the filter's score with its likelihood, so the draws are exact whatever the score's bias.

    Args:
        step_size: A fixed standard deviation h of the noise, with a drift of h^2 / 2 times the
            gradient: one number, or a pytree like the values.
    """

    step_size: PyTree
    needs_gradient: ClassVar[bool] = True
    takes_noisy_gradient: ClassVar[bool] = True

    def __init__(self, step_size: PyTree = None) -> None:
        self.step_size = checked_size(step_size, "step_size")

    def has_units(self) -> bool:
        return self.step_size is not None

    def prepared(self, key: PRNGKeyArray, point: Point, target: Target) -> Point:
        if target.with_gradient is not None:
            point = target.with_gradient(key, point.position)
        else:
            (value, extra), grad = jax.value_and_grad(target.fn, 1, True)(key, point.position)
            point = Point(point.position, value, extra, flatten(grad))
        assert point.gradient is not None
        return point._replace(gradient=jnp.where(jnp.isfinite(point.gradient), point.gradient, 0))

    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> Moved:
        noise = _noise(key, point)
        step_size = jnp.exp(adapted[0]) * 1.4 / len(noise) ** (1 / 6)
        if self.step_size is not None:
            preconditioner = for_each_entry(self.step_size, point.position, "step_size")
            step_size = 1.0

        def drift(at: Point) -> Vector:
            assert at.gradient is not None
            untruncated = step_size / 2 * preconditioner.pulled_back(at.gradient)
            return untruncated / jnp.maximum(
                jnp.sqrt(total(untruncated**2) / len(untruncated)) / _LONGEST_DRIFT, 1
            )

        # The drift and the step are in standardised units: x' = x + h L step.
        step = drift(point) + noise
        position = positions.shifted(
            key, point.position, step_size * preconditioner.unstandardized(step)
        )
        moved = point._replace(position=position)
        proposed = self.prepared(derive(key, Stream.TARGET), moved, target)
        # The reverse move would need the noise -(step + drift(proposed)).
        correction = total(noise**2 - (step + drift(proposed)) ** 2) / 2
        rate = _attainable(_NOISY_MALA_RATE if target.is_estimate else 0.574, adapted[0], target)
        return with_target_acceptance(accept(key, point, proposed, correction), rate)
