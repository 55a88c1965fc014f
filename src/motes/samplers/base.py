"""What `posterior` hands to a sampler, and what it asks of one."""

import abc
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import options
from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.filters.particle.particle_filter import ParticleFilter
from motes.mcmc.adapters import as_kernel
from motes.mcmc.base import IGNORES_ACCEPTANCE, Kernel
from motes.proposals import Bootstrap
from motes.resamplers import Systematic
from motes.runtime.tracing import concrete, refuse_derivatives
from motes.runtime.watch import Watch
from motes.samplers.priors import Parameterisation, Position


class InferenceProblem(NamedTuple):
    """A checked call, and the parameters to infer."""

    call: Call
    parameterisation: Parameterisation

    def at(self, position: Position, key: PRNGKeyArray) -> Call:
        """The call with these parameters and this key."""
        return self.call._replace(model=self.parameterisation.model(position), key=key)

    def using(self, **changes: Any) -> "InferenceProblem":
        return self._replace(call=self.call._replace(**changes))

    def undifferentiated(self) -> "InferenceProblem":
        return refuse_derivatives(self, IGNORES_ACCEPTANCE)

    def report(self, status: Status) -> None:
        """Raise or warn if the run failed and its status is concrete."""
        if concrete(status.kind):
            self.parameterisation.diagnose()
            self.call.report(status)


def log_joint(log_prior: Scalar, log_likelihood: Scalar) -> Scalar:
    """Log prior plus log-likelihood. Where the prior has no mass it is `-inf`, even beside NaN."""
    return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + log_likelihood)


@final
class SamplerState(eqx.Module):
    """Where a sampler stopped. Pass it as `state=` to carry on; its contents are private."""

    inner: Any
    key: PRNGKeyArray
    checksum: Array
    """A checksum of the numbers that must not change on resuming."""
    method: str = eqx.field(static=True)


class Sampler(eqx.Module):
    """A method of `posterior`."""

    @abc.abstractmethod
    def run(self, problem: InferenceProblem, state: Any, watch: Watch) -> Any:
        """Run the method. The `state` of the result is what a later call would be given."""

    def transforms(self) -> bool:
        """Whether the parameters may be moved on a scale other than their own."""
        return True

    def invariants(self, problem: InferenceProblem) -> PyTree:
        """What a resumed run must share with the first: the prior, and the rest of the model."""
        space = problem.parameterisation.space
        return problem.parameterisation.priors, eqx.filter(
            space.model, space.is_free(), inverse=True
        )


def checked_move(move: Any) -> Kernel | None:
    return None if move is None else as_kernel(move, "move")


def optional_count(value: Any, name: str, least: int = 1) -> int | None:
    return None if value is None else options.whole_number(value, name, least)


def require_unknowns(problem: InferenceProblem, user: str) -> None:
    """Refuse a prior from which a cloud of parameters cannot be drawn."""
    if not problem.parameterisation.names:
        raise ValueError(f"`prior` is empty, so {user} has nothing to learn. Use motes.filter.")
    if names := problem.parameterisation.without_sampler():
        raise TypeError(
            f"{user} starts from draws of the prior, and that of `{names[0]}` has no sampler. Use "
            "a named distribution, an object with `sample` and `log_prob`, or PMMH()."
        )


def plain_filter(algorithm: Filter, user: str, *refused: str) -> ParticleFilter:
    """The algorithm, if it is a `ParticleFilter` with no `move` and no `refused` option."""
    if not isinstance(algorithm, ParticleFilter):
        raise TypeError(
            f"{user} cannot run on {type(algorithm).__name__}. Use ParticleFilter(), or the "
            "samplers PMMH() and SMC2()."
        )
    given = {
        "move": algorithm.move is not None,
        "proposal": not isinstance(algorithm.proposal, Bootstrap),
        "lookahead": algorithm.lookahead is not None,
        "resampler": not isinstance(algorithm.resampler, Systematic),
    }
    for name in ("move", *refused):
        if given.get(name):
            raise ValueError(f"{user} cannot use the filter's `{name}`. Drop it, or use PMMH().")
    if "ess_threshold" in refused and algorithm.ess_threshold not in (0.5, 1):
        raise ValueError(
            f"{user} resamples at every step. Drop the filter's `ess_threshold` or `trigger`."
        )
    return algorithm


def first(tree: PyTree) -> PyTree:
    """The first member of a batch."""
    return jax.tree.map(lambda leaf: leaf[0], tree)
