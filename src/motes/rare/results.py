"""The result of `splitting` and `tilting`: an estimated probability and its error."""

import dataclasses
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from motes.core.results import Result
from motes.engine.lineage import Lineage
from motes.engine.scan import Run
from motes.engine.status import MonteCarloWarning, Status, raise_or_warn
from motes.engine.weights import Cloud
from motes.runtime.tracing import concrete
from motes.runtime.warning import warn
from motes.sequential.results import expectation
from motes.tempering.smc_sampler import Stages

# If all particles share one ancestor, the estimated relative error is 1 however wrong the estimate
# is. So one above this value draws a warning.
_LARGEST_RELATIVE_ERROR = 0.6


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Probability(Result):
    """The probability of an event, and states given that it happens."""

    log_probability: Float[Array, ""]
    relative_error: Float[Array, ""]
    """The standard error divided by the estimate, from this one run; infinite if it is unknown."""
    particles: PyTree
    """For a process, `tilting` gives the last states, and `splitting` the first in the event."""
    log_weights: Float[Array, " particles"]
    """The normalised log-weights of `particles`."""
    status: Status
    stages: Stages | None = None
    """The record of each stage of `splitting`, whose levels are `stages.level`."""

    @classmethod
    def of(
        cls,
        run: Run[Cloud],
        lineage: Lineage,
        wording: type[Status],
        states: PyTree,
        stages: Stages | None = None,
    ) -> "Probability":
        """Build the result from a finished run, whose particles stand for these states."""
        status, error = wording.of(run.status), jnp.sqrt(lineage.of_log_likelihood(run))
        log_weights = status.mask(run.belief.weights.log_normalized())
        return cls(run.log_likelihood(), error, states, log_weights, status, stages)

    @property
    def probability(self) -> Float[Array, ""]:
        """The estimate. Unlike `log_probability`, it rounds to 0 below about 1e-38 in float32."""
        return jnp.exp(self.log_probability)

    def expectation(self, fn: Callable[..., Any] | None = None) -> PyTree:
        """The mean of `fn(x)`, or of `x`, given the event."""
        return expectation(fn, self.particles, self.log_weights)

    def _is_batched(self) -> bool:
        return np.ndim(self.log_probability) > 0

    def _headline(self) -> str:
        return "Rare event" if self.status.ok else f"Rare event\n{self.status.message}"

    def _columns(self) -> dict[str, np.ndarray]:
        log_probability = np.array([self.log_probability], float)
        return {
            "probability": np.exp(log_probability),
            "log_probability": log_probability,
            "relative_error": np.array([self.relative_error]),
        }


def report(result: Probability) -> None:
    """Raise or warn, if the result is concrete and should not be trusted."""
    raise_or_warn(result.status)
    if (error := concrete(result.relative_error)) is not None and error > _LARGEST_RELATIVE_ERROR:
        warn(
            f"The estimate has a relative error of {error:.2g}: it rests on very few particles, "
            "and may be far too low. Use more, or a tilt or a score that follows the event better.",
            MonteCarloWarning,
        )
