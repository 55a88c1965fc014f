"""BlackJAX's kernels, seen through our own interface. This does not import BlackJAX."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from motes.core import options
from motes.mcmc.base import AdaptationParameters, Kernel, Point, Report, Target
from motes.mcmc.positions import Vector, flatten, unflatten
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics.keys import Stream, derive

_TUNED = frozenset({"step_size", "inverse_mass_matrix"})
_OWN_PRIOR = frozenset({"loglikelihood_fn", "logprior_fn", "mean", "cov", "covariance", "cov_svd"})


@final
class BlackJAX(Kernel):
    """A BlackJAX algorithm as a kernel, as in `BlackJAX(blackjax.nuts, max_num_doublings=6)`.

    Without `step_size` and `inverse_mass_matrix` it runs on standardised values, with a step size
    tuned for an acceptance rate of 0.8. BlackJAX rejects a NaN density itself, so that is not
    counted as a failure.

    Args:
        algorithm: Such as `blackjax.nuts`, `blackjax.hmc` or `blackjax.mala`; or any function
            that, like them, takes a log-density of a vector and gives `init` and `step`.
        **settings: Its other arguments.
    """

    algorithm: Callable[..., Any] = eqx.field(static=True)
    tuned: frozenset[str] = eqx.field(static=True)
    settings: dict[str, Any]
    needs_slope: ClassVar[bool] = True

    def __init__(self, algorithm: Any, **settings: Any) -> None:
        build = getattr(algorithm, "differentiable", algorithm)
        if not callable(build):
            raise TypeError(
                "`algorithm` must be such as blackjax.nuts, not yet given a log-density, but is "
                f"{algorithm!r:.60}."
            )
        signature = inspect.signature(build)
        if _OWN_PRIOR & signature.parameters.keys():
            raise TypeError(
                "This BlackJAX algorithm takes only a likelihood, and multiplies it by a prior of "
                "its own. It would be given the whole target, and so would sample another law. Use "
                "one that takes a log-density, such as blackjax.nuts."
            )
        self.algorithm, self.settings = build, settings
        self.tuned = _TUNED.intersection(signature.parameters).difference(settings)
        try:
            signature.bind(None, **dict.fromkeys(self.tuned), **settings)
        except TypeError as error:
            raise TypeError(f"The settings do not suit this BlackJAX algorithm: {error}.") from None

    def has_units(self) -> bool:
        return not self.tuned or not _TUNED.isdisjoint(self.settings)

    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> tuple[Point, Report]:
        x = flatten(point.position)
        preconditioner = Preconditioner.standard(len(x)) if self.has_units() else preconditioner
        start = preconditioner.standardized(x - preconditioner.mean)

        def position(standard: Vector) -> PyTree:
            return unflatten(x + preconditioner.spread(standard - start), point.position)

        ours = {
            "step_size": jnp.exp(adapted[0]) / len(x) ** 0.25,
            "inverse_mass_matrix": jnp.ones(len(x)),
        }
        sampler = self.algorithm(
            lambda standard: target.fn(key, position(standard))[0],
            **{name: ours[name] for name in self.tuned},
            **self.settings,
        )
        takes_key = "rng_key" in inspect.signature(sampler.init).parameters
        first = sampler.init(start, **{"rng_key": derive(key, Stream.INITIAL)} if takes_key else {})
        state, info = sampler.step(derive(key, Stream.PART), first)
        if "step_size" in self.tuned and not hasattr(info, "acceptance_rate"):
            raise TypeError(
                "This BlackJAX algorithm has no acceptance rate to tune its step size by. Use one "
                "with a Metropolis correction, such as blackjax.nuts."
            )
        chance = jnp.nan_to_num(jnp.asarray(getattr(info, "acceptance_rate", 1), float))
        report = Report(chance, jnp.int32(0), (chance - 0.8)[None])
        return target.at(key, position(state.position)), report


def is_kernel(value: Any) -> bool:
    """Whether this is meant as a kernel, rightly written or not."""
    return isinstance(value, Kernel | type) or hasattr(value, "build_kernel")


def as_kernel(value: Any, name: str) -> Kernel:
    """One of our kernels, or a bare BlackJAX algorithm as one."""
    if hasattr(value, "build_kernel"):
        return BlackJAX(value)
    return options.instance(value, Kernel, name, "motes.mcmc.RandomWalk()")
