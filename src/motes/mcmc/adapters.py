"""An adapter that makes a BlackJAX algorithm one of our kernels, without importing BlackJAX."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from motes.core import options
from motes.mcmc.base import AdaptationParameters, Kernel, MoveInfo, Point, Target
from motes.mcmc.positions import Vector, flatten, unflatten
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics.keys import Stream, derive

_TUNABLE_SETTINGS = frozenset({"step_size", "inverse_mass_matrix"})
_PRIOR_SETTINGS = frozenset(
    {"loglikelihood_fn", "logprior_fn", "mean", "cov", "covariance", "cov_svd"}
)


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
    needs_gradient: ClassVar[bool] = True

    def __init__(self, algorithm: Any, **settings: Any) -> None:
        build = getattr(algorithm, "differentiable", algorithm)
        if not callable(build):
            raise TypeError(
                "`algorithm` must be such as blackjax.nuts, not yet given a log-density, but is "
                f"{algorithm!r:.60}."
            )
        signature = inspect.signature(build)
        if _PRIOR_SETTINGS & signature.parameters.keys():
            raise TypeError(
                "This BlackJAX algorithm takes only a likelihood, and multiplies it by a prior of "
                "its own. It would be given the whole target, and so would sample another law. Use "
                "one that takes a log-density, such as blackjax.nuts."
            )
        self.algorithm, self.settings = build, settings
        self.tuned = _TUNABLE_SETTINGS.intersection(signature.parameters).difference(settings)
        try:
            signature.bind(None, **dict.fromkeys(self.tuned), **settings)
        except TypeError as error:
            raise TypeError(f"The settings do not suit this BlackJAX algorithm: {error}.") from None

    def has_units(self) -> bool:
        return not self.tuned or not _TUNABLE_SETTINGS.isdisjoint(self.settings)

    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> tuple[Point, MoveInfo]:
        x = flatten(point.position)
        preconditioner = Preconditioner.standard(len(x)) if self.has_units() else preconditioner
        z_start = preconditioner.standardized(x - preconditioner.mean)

        def position(z: Vector) -> PyTree:
            return unflatten(x + preconditioner.unstandardized(z - z_start), point.position)

        tuned_settings = {
            "step_size": jnp.exp(adapted[0]) / len(x) ** 0.25,
            "inverse_mass_matrix": jnp.ones(len(x)),
        }
        sampler = self.algorithm(
            lambda z: target.fn(key, position(z))[0],
            **{name: tuned_settings[name] for name in self.tuned},
            **self.settings,
        )
        takes_key = "rng_key" in inspect.signature(sampler.init).parameters
        initial_state = sampler.init(
            z_start, **{"rng_key": derive(key, Stream.INITIAL)} if takes_key else {}
        )
        state, info = sampler.step(derive(key, Stream.PART), initial_state)
        if "step_size" in self.tuned and not hasattr(info, "acceptance_rate"):
            raise TypeError(
                "This BlackJAX algorithm has no acceptance rate to tune its step size by. Use one "
                "with a Metropolis correction, such as blackjax.nuts."
            )
        acceptance = jnp.nan_to_num(jnp.asarray(getattr(info, "acceptance_rate", 1), float))
        report = MoveInfo(acceptance, jnp.int32(0), (acceptance - 0.8)[None])
        return target.at(key, position(state.position)), report


def is_kernel(value: Any) -> bool:
    """Whether the value is meant as a kernel, even if it is a class that was not instantiated."""
    return isinstance(value, Kernel | type) or hasattr(value, "build_kernel")


def as_kernel(value: Any, name: str) -> Kernel:
    """The value as one of our kernels. A bare BlackJAX algorithm is wrapped in `BlackJAX`."""
    if hasattr(value, "build_kernel"):
        return BlackJAX(value)
    return options.instance(value, Kernel, name, "motes.mcmc.RandomWalk()")
