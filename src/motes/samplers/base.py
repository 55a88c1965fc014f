"""What `posterior` hands to a sampler, and what it asks of one."""

import abc
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.panel import Panel
from motes.core.parameters import Space
from motes.distributions.base import Scalar
from motes.engine.status import Fault, Status
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.filters.panel_call import PanelCall
from motes.filters.particle.particle_filter import ParticleFilter
from motes.mcmc.adapters import as_kernel
from motes.mcmc.base import IGNORES_ACCEPTANCE, Kernel
from motes.priors.parameterisation import Parameterisation, Position
from motes.proposals import Bootstrap
from motes.resamplers import Systematic
from motes.runtime.tracing import concrete, refuse_derivatives
from motes.runtime.watch import Watch


class InferenceProblem(NamedTuple):
    """A checked call, and the parameters to infer."""

    call: Call
    """For a panel, that of its first series, which shows what the model and the filter can do."""
    parameterisation: Parameterisation
    panel: Panel | None = None
    chooses_size: bool = False
    """Whether the user left the number of particles open."""
    chooses_thin: bool = False
    """Whether the user left the method open, and with it the length of the chains."""

    def at(self, position: Position, key: PRNGKeyArray) -> Call:
        """The call with these parameters and this key."""
        return self.call._replace(model=self.parameterisation.model(position), key=key)

    def whole(self, call: Call) -> PanelCall:
        """The call of the panel, from one that holds the panel's model."""
        assert self.panel is not None
        return PanelCall(call.model, self.panel, call.algorithm, call.key)

    def arguments(self) -> dict[str, Any]:
        """What the problem was made of, by the names of the arguments of `posterior`."""
        call, model = self.call, self.parameterisation.space.model
        data = call.timeline.data if self.panel is None else self.panel
        return dict(model=model, data=data, algorithm=call.algorithm, key=call.key)

    def series_space(self) -> Space:
        """The parameters with a prior, in the model of `call`."""
        return self.parameterisation.space.about(self.call.model)

    def using(self, **changes: Any) -> "InferenceProblem":
        return self._replace(call=self.call._replace(**changes))

    def undifferentiated(self) -> "InferenceProblem":
        return refuse_derivatives(self, IGNORES_ACCEPTANCE)

    def worded(self, status: Status) -> Status:
        """The status, ready to name the series of a panel."""
        return status if self.panel is None else self.whole(self.call).worded(status)

    def report(self, status: Status) -> None:
        """Raise or warn if the run failed and its status is concrete."""
        if concrete(status.kind):
            self.parameterisation.diagnose()
            if self.panel is None or status.kind == Fault.BOUND:
                self.call.report(status)
            else:
                whole = self.whole(self.call._replace(model=self.parameterisation.space.model))
                whole.report(Status.of(status))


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
    num_particles: int | None = eqx.field(static=True, default=None)
    """The size of the filter, if the first call chose it."""


class Sampler(eqx.Module):
    """A method of `posterior`."""

    takes_panels: ClassVar[bool] = False

    @abc.abstractmethod
    def run(self, problem: InferenceProblem, state: Any, watch: Watch) -> Any:
        """Run the method. The `state` of the result is what a later call would be given."""

    def transforms(self) -> bool:
        """Whether the parameters may be moved on a scale other than their own."""
        return True

    def invariants(self, problem: InferenceProblem) -> PyTree:
        """What a resumed run must share with the first: the prior, and the rest of the model."""
        space = problem.parameterisation.space
        held = eqx.filter(space.model, space.is_free(), inverse=True)
        return problem.parameterisation.priors, held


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
