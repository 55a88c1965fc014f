"""The results of `posterior` and `temper`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.frames import Labels
from motes.core.parameters import Space
from motes.core.timeline import Timeline
from motes.core.verbs import entry_point
from motes.engine.scan import Run
from motes.engine.simulation import Simulation, blank_or_given, simulated
from motes.engine.status import Status, raise_or_warn
from motes.engine.weights import Cloud, Weights
from motes.filters import forecasting
from motes.filters.filtering import FilterState, match_input_columns
from motes.filters.forecasting import Forecast
from motes.filters.saving import USUAL_LEVELS
from motes.mcmc.results import Draws
from motes.numerics.keys import Stream, as_key, derive, per_particle
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete
from motes.samplers.base import InferenceProblem
from motes.samplers.history import History
from motes.tempering.smc_sampler import SMCState, Stages


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Draws):
    """Draws from a posterior, and the evidence."""

    samples: PyTree
    """Equally weighted draws, structured like the prior, with chain and draw as the first axes."""
    log_evidence: Float[Array, ""]
    log_evidence_error: Float[Array, ""]
    """Its Monte Carlo standard error, from this one run. It cannot see a mode that was missed."""
    particles: PyTree
    """The weighted cloud, from which `samples` were resampled and moved."""
    log_weights: Float[Array, " particles"]
    """The normalised log-weights of `particles`."""
    stages: Stages
    num_failed: Int32[Array, ""]
    """Proposals that were rejected for a likelihood of NaN or `+inf`."""
    status: Status
    state: SMCState
    """Where the run stopped. Its contents are private."""

    @property
    def temperatures(self) -> Float[Array, " stages"]:
        return self.stages.level

    def _is_batched(self) -> bool:
        return np.ndim(self.log_evidence) > 0

    def _headline(self) -> str:
        headline = (
            f"Posterior: log-evidence {self.log_evidence:.3f}, with a Monte Carlo error of "
            f"{self.log_evidence_error:.2g}, in {np.isfinite(self.temperatures).sum()} stages"
        )
        return headline if self.status.ok else f"{headline}\n{self.status.message}"


@final
class JointDraws(eqx.Module):
    """Joint draws of the parameters and the last state, from which to predict."""

    space: Space
    state: FilterState

    @classmethod
    def of(
        cls, problem: InferenceProblem, values: dict[str, Array], states: PyTree
    ) -> "JointDraws":
        cloud = Cloud((values, states), Weights.equal(len(jax.tree.leaves(states)[0])))
        state = FilterState.after(problem.call, Run.of(cloud), None)
        return cls(problem.parameterisation.space, state)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Inferred(Draws):
    samples: dict[str, Array]
    """Equally weighted draws by parameter name, with chain and draw as the first axes."""
    num_failed: Int32[Array, ""]
    """Values of the parameters that were rejected because the model gave NaN or `+inf`."""
    num_impossible: Int32[Array, ""]
    """Proposals that were rejected because the prior had no mass, or the filter collapsed."""
    status: Status
    state: Any
    """Where the sampler stopped. Its contents are private."""
    _joint_draws: JointDraws
    _method: str = dataclasses.field(metadata={"static": True})

    def _is_batched(self) -> bool:
        return np.ndim(self.num_failed) > 0

    def _table(self) -> str:
        if not self.status.ok:
            return self.status.message
        return super()._table() if self.samples else "No parameter has a prior: see `paths`."

    def _require_draws(self) -> None:
        self._require_single()
        if concrete(self.status.kind):
            raise ValueError(f"This run has no draws to predict from. {self.status.message}")

    @entry_point
    def predictive(
        self,
        length_or_data: Any,
        *,
        key: PRNGKeyArray,
        num_samples: int = 1000,
        quantiles: float | Iterable[float] = USUAL_LEVELS,
    ) -> Forecast:
        """Whole new series, each with parameters from the posterior, to compare with the data.

        The arguments are those of `motes.forecast`.
        """
        self._require_draws()
        data = match_input_columns(self._joint_draws.state, blank_or_given(length_or_data))
        sizes = forecasting.checked_sizes(num_samples, quantiles)
        if self._joint_draws.state.had_inputs and data.inputs is None:
            raise ValueError("The data had inputs, so pass a motes.Data with inputs here too.")
        result = _replicates(self._joint_draws, Timeline(data), as_key(key), *sizes)
        raise_or_warn(result.status)
        return result.labelled(data.labels)

    def forecast(
        self,
        length_or_data: Any,
        *,
        key: PRNGKeyArray,
        num_samples: int = 1000,
        quantiles: float | Iterable[float] = USUAL_LEVELS,
    ) -> Forecast:
        """What follows the data, as in `motes.forecast`, with the parameters' uncertainty too."""
        self._require_draws()
        space, state = self._joint_draws.space, self._joint_draws.state
        return forecasting.forecast_from(
            space.model, space, state, length_or_data, key, num_samples, quantiles
        )


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ChainPosterior(_Inferred):
    """Draws from `PMMH` or `ParticleGibbs`, after the warm-up."""

    paths: PyTree
    """The states that go with each draw, by chain, draw and row; None unless they were kept."""
    log_likelihood: Float[Array, "chains draws"] | None
    """For `PMMH`, the estimate that each draw carries."""
    acceptance_rate: Float[Array, " chains"]
    thin: Int32[Array, ""]
    """Steps for each draw that was kept."""
    log_evidence: None = None
    """Chains do not estimate it. `SMC2` does."""

    def _headline(self) -> str:
        chains, rate = len(self.acceptance_rate), np.mean(self.acceptance_rate)
        draws = len(self._joint_draws.state.run.belief.weights.log) // chains
        return (
            f"{self._method}: {chains:,} x {draws:,} draws, with an acceptance rate of {rate:.2f}"
        )


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CloudPosterior(_Inferred):
    """Draws from `SMC2` or an online method, after the last row."""

    log_evidence: Float[Array, ""]
    """The log-evidence of all rows so far, including those that came before `state=`."""
    particles: dict[str, Array]
    """The weighted cloud, from which `samples` were resampled."""
    log_weights: Float[Array, " particles"]
    """The normalised log-weights of `particles`."""
    history: History
    """The posterior after each row of this call."""

    def labelled(self, labels: Labels) -> Self:
        self.history.labelled(labels)
        return super().labelled(labels)

    def _headline(self) -> str:
        count = len(self.log_weights)
        return f"{self._method}: {count:,} particles, and a log-evidence of {self.log_evidence:.3f}"


@filter_jit
def _replicates(
    joint_draws: JointDraws,
    timeline: Timeline,
    key: PRNGKeyArray,
    count: int,
    levels: tuple[float, ...],
) -> Forecast:
    template = laws.state_template(joint_draws.space.model, timeline)
    forecasting.require_room(template, timeline, count, (joint_draws, timeline, key))
    values, _ = joint_draws.state.run.belief.draw(derive(key, Stream.INITIAL), count)

    def replicate(key: PRNGKeyArray, values: dict[str, Array]) -> Simulation:
        return simulated(joint_draws.space.named(values), timeline, key)

    keys = per_particle(derive(key, Stream.FORECAST), count)
    return Forecast.of(jax.vmap(replicate)(keys, values), levels)
