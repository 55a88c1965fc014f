"""The results of `posterior` and `temper`."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.frames import Labels
from motes.core.panel import Panel, model_at, own_leaves
from motes.core.parameters import Space
from motes.core.results import USUAL_LEVELS
from motes.core.timeline import Timeline
from motes.core.verbs import entry_point
from motes.engine.scan import Run
from motes.engine.simulation import Simulation, blank_or_given, simulated
from motes.engine.status import Status, raise_or_warn
from motes.engine.weights import Cloud, Weights
from motes.filters import forecasting
from motes.filters.call import Call
from motes.filters.filtering import FilterState, match_input_columns, with_columns
from motes.filters.forecasting import Forecast
from motes.filters.particle.particle_filter import ParticleFilter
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
        num_stages = np.isfinite(np.asarray(self.temperatures)).sum()
        headline = (
            f"Posterior: log-evidence {self.log_evidence:.3f}, with a Monte Carlo error of "
            f"{self.log_evidence_error:.2g}, in {num_stages} stages"
        )
        return headline if self.status.ok else f"{headline}\n{self.status.message}"


@final
class JointDraws(eqx.Module):
    """Joint draws of the parameters and the last state, from which to predict."""

    space: Space
    state: FilterState
    panel: Panel | None = None
    """With a panel, each state has an axis for the series, after that for the draw."""

    @classmethod
    def of(
        cls, problem: InferenceProblem, values: dict[str, Array], states: PyTree
    ) -> "JointDraws":
        cloud = Cloud((values, states), Weights.equal(len(jax.tree.leaves(states)[0])))
        state = FilterState.after(problem.call, Run.of(cloud), None)
        return cls(problem.parameterisation.space, state, problem.panel)

    def of_series(self, values: dict[str, Array], place: int) -> "JointDraws":
        """The draws for one series of the panel, given the values of its parameters."""
        assert self.panel is not None
        space = self.space.about(model_at(self.panel, self.space.model, place))
        cloud, data = self.state.run.belief, self.panel.series(self.panel.labels[place])
        states = jax.tree.map(lambda leaf: leaf[:, place], cloud.particles[1])
        call = Call(space.model, Timeline(data), ParticleFilter(), self.state.key)
        state = FilterState.after(call, Run.of(cloud._replace(particles=(values, states))), None)
        return JointDraws(space, with_columns(state, data.columns))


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
        if self._joint_draws.panel is not None:
            raise ValueError("This is the posterior of a panel. Predict from `.series(label)`.")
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
        space, timeline, key = self._joint_draws.space, Timeline(data), as_key(key)
        result, values = _replicates(self._joint_draws, timeline, key, *sizes)
        raise_or_warn(result.status)
        origin = forecasting.Origin(space.model, space, values, timeline, key)
        return forecasting.drawn_from(result, origin, data, self._joint_draws.state)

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
    _num_particles: int | None = dataclasses.field(default=None, metadata={"static": True})
    """The size of the filter, if the call chose it."""

    @property
    def method(self) -> str:
        """The method, and the size of the filter if the call chose it."""
        size = self._num_particles
        return self._method + ("" if size is None else f" with {size:,} particles")

    def series(self, label: Hashable) -> "ChainPosterior":
        """From the posterior of a panel, that of one series: its own parameters and the shared."""
        self._require_single()
        if (panel := self._joint_draws.panel) is None:
            raise ValueError("This is the posterior of one series, and not of a Panel.")
        place, own = panel.place(label), own_leaves(panel, self._joint_draws.space.model)
        samples = {name: x[:, :, place] if name in own else x for name, x in self.samples.items()}
        pooled = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), samples)
        rows = int(np.asarray(panel.stack.length)[place])
        return dataclasses.replace(
            self,
            samples=samples,
            paths=jax.tree.map(lambda leaf: leaf[:, :, place, :rows], self.paths),
            _joint_draws=self._joint_draws.of_series(pooled, place),
        )

    def _headline(self) -> str:
        chains, rate = len(self.acceptance_rate), np.mean(self.acceptance_rate)
        draws = len(self._joint_draws.state.run.belief.weights.log) // chains
        return f"{self.method}: {chains:,} x {draws:,} draws, with an acceptance rate of {rate:.2f}"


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
) -> tuple[Forecast, dict[str, Array]]:
    template = laws.state_template(joint_draws.space.model, timeline)
    forecasting.require_room(template, timeline, count, (joint_draws, timeline, key))
    values, _ = joint_draws.state.run.belief.draw(derive(key, Stream.INITIAL), count)

    def replicate(key: PRNGKeyArray, values: dict[str, Array]) -> Simulation:
        return simulated(joint_draws.space.named(values), timeline, key)

    keys = per_particle(derive(key, Stream.FORECAST), count)
    return Forecast.of(jax.vmap(replicate)(keys, values), levels), values
