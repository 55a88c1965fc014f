"""What PMMH and particle Gibbs share: drawing a path, running chains, and the result."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core import options
from motes.distributions.base import Scalar
from motes.engine.status import CAUSES, Fault, MonteCarloWarning, Status
from motes.filters.call import Call
from motes.mcmc.base import Point
from motes.mcmc.diagnostics import warn_of_poor_mixing
from motes.mcmc.running import ChainState, Runner
from motes.priors.parameterisation import Position
from motes.runtime import needs
from motes.runtime.compiling import filter_jit, light_jit
from motes.runtime.resuming import require_resumable
from motes.runtime.tracing import is_traced
from motes.runtime.warning import warn
from motes.runtime.watch import Watch
from motes.samplers.base import InferenceProblem, Sampler
from motes.samplers.results import ChainPosterior, JointDraws
from motes.smoothers import choice
from motes.smoothers.backward_sampling import BackwardSampling
from motes.smoothers.base import BackwardSmoother
from motes.smoothers.genealogy import Genealogy
from motes.smoothers.rts import RTS

HEAD_START = 20
"""The scales from the initialisation have the weight of this many steps of the warm-up."""

_LEAST_ESS = 50


class _ChainStatus(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.COLLAPSE: (
            "The filter collapsed at every starting point that was tried, at step {step} for the "
            "model's own values, so there are no draws. Check that this observation lies in the "
            "support of `observation`, use more particles, or give the model better values."
        ),
        Fault.BOUND: (
            "`prior` has no finite density at any starting point. Check its own parameters."
        ),
    }


class FilterEstimate(NamedTuple):
    """What a chain carries from the filter run at its current parameters."""

    log_likelihood: Scalar
    status: Status
    last: PyTree
    """A draw of the last state."""
    path: PyTree
    seeds: PRNGKeyArray | None = None
    """For correlated PMMH, the key that the filter used at each row."""


def path_drawer(call: Call) -> BackwardSmoother:
    """The smoother that draws one path from a filter run, with the law that particle MCMC needs."""
    if (exact := choice.exact_smoother(call)) is not None:
        return RTS(1) if isinstance(exact, RTS) else BackwardSampling(1, exact=True)
    return Genealogy(1) if call.algorithm.keeps_parents else BackwardSampling(1, exact=True)


def only_path(paths: PyTree) -> PyTree:
    """The single path in an array of states indexed by row and path."""
    return jax.tree.map(lambda leaf: leaf[:, 0], paths)


def last_of(path: PyTree, call: Call) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[call.timeline.length - 1], path)


class KeptDraw(NamedTuple):
    """What is kept of a chain's point."""

    position: Position
    last: PyTree
    path: PyTree
    log_likelihood: Float[Array, "..."] | None


class ChainRunner(Runner):
    """Starts or resumes a batch of particle MCMC chains, and builds their result."""

    problem: InferenceProblem
    keeps_paths: bool

    @abc.abstractmethod
    def starting_points(self, num_initial_steps: Array) -> tuple[Point, Any, Status]:
        """The starting points, the initial tuning, and a status that says if a start was found."""

    def initial_steps(self, num_warmup: Array) -> Array:
        """How much of the warm-up the initialisation takes."""
        return num_warmup // 4

    def default_warmup(self) -> int:
        size = self.problem.parameterisation.size()
        return min(max(200 * size, 600), 20_000) if size else 100

    @light_jit
    def init(self, num_warmup: Array, thin: Array) -> ChainState:
        runner = eqx.tree_at(lambda old: old.problem, self, self.problem.undifferentiated())
        num_initial_steps = self.initial_steps(num_warmup)
        points, tuning, status = runner.starting_points(num_initial_steps)
        num_adapting = num_warmup - num_initial_steps
        return self.opened(
            points, tuning, _ChainStatus.of(status), jnp.int32(0), num_adapting, thin
        )

    @filter_jit
    def resume(self, chains: ChainState, thin: Array) -> ChainState:
        self.problem.undifferentiated()
        fresh = eqx.filter_eval_shape(lambda: self.starting_points(jnp.int32(1))[:2])
        require_resumable(
            (chains.points, chains.tuning), fresh, "`num_chains`, `move`, `paths`, `correlation`"
        )
        return self.opened(
            chains.points, chains.tuning, chains.status, chains.step, jnp.int32(0), thin
        )

    def record(self, points: Point) -> KeptDraw:
        estimate = points.extra
        return KeptDraw(points.position, estimate.last, estimate.path, estimate.log_likelihood)

    def values(self, kept: KeptDraw) -> dict[str, Array]:
        parameterisation = self.problem.parameterisation
        return (
            jax.vmap(jax.vmap(parameterisation.values))(kept.position)
            if parameterisation.names
            else {}
        )

    @filter_jit
    def finish(self, chains: ChainState, method: str) -> ChainPosterior:
        draws: KeptDraw = chains.draws()
        values = self.values(draws)
        pooled = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), (values, draws.last))
        return ChainPosterior(
            samples=jax.tree.map(lambda leaf: jnp.where(chains.status.ok, leaf, jnp.nan), values),
            num_failed=chains.failed,
            num_impossible=chains.impossible,
            status=self.problem.worded(chains.status),
            state=chains._replace(kept=None),
            _joint_draws=JointDraws.of(self.problem, *pooled),
            _method=method,
            paths=draws.path,
            log_likelihood=draws.log_likelihood,
            acceptance_rate=self.acceptance_rate(chains),
            thin=chains.thin,
        )


class ChainSampler(Sampler):
    """A method that runs Markov chains on the whole series."""

    num_samples: eqx.AbstractVar[int]
    num_chains: eqx.AbstractVar[int]
    num_warmup: eqx.AbstractVar[int | None]
    thin: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def runner(self, problem: InferenceProblem) -> ChainRunner:
        """The runner of this method's chains. It raises if the method cannot serve the problem."""

    @abc.abstractmethod
    def advice(self, problem: InferenceProblem) -> str:
        """What to change if the chains mix badly."""

    def failures(self, count: int) -> str:
        return (
            f"The model or the prior gave NaN or +inf at {count:,} proposals, which were rejected, "
            f"so the draws miss that region. Constrain the parameters, or their prior. {CAUSES}"
        )

    def invariants(self, problem: InferenceProblem) -> PyTree:
        data = problem.call.timeline if problem.panel is None else problem.panel
        return super().invariants(problem), data

    def run(
        self, problem: InferenceProblem, state: ChainState | None, watch: Watch
    ) -> ChainPosterior:
        runner, name = self.runner(problem), type(self).__name__
        chains = self.started(runner) if state is None else self.resumed(runner, state)
        return self.finished(runner, runner.run(chains, name, watch))

    def started(self, runner: ChainRunner) -> ChainState:
        size = runner.problem.parameterisation.size()
        # This comes before any chain is traced.
        needs.chains(4 * (size + 1) * self.num_chains, self.num_samples, self.num_chains)
        num_warmup = runner.default_warmup() if self.num_warmup is None else self.num_warmup
        chains = runner.init(jnp.int32(num_warmup), jnp.int32(self.thin or 1))
        runner.problem.report(chains.status)
        return chains

    def resumed(self, runner: ChainRunner, state: ChainState) -> ChainState:
        chains = runner.resume(state, jnp.asarray(self.thin or state.thin, jnp.int32))
        runner.problem.report(chains.status)
        return chains

    def finished(self, runner: ChainRunner, chains: ChainState) -> ChainPosterior:
        result, problem = runner.finish(chains, type(self).__name__), runner.problem
        if not is_traced(result) and result.status.ok:
            self._warn_if_unreliable(problem, result)
        return result

    def _warn_if_unreliable(self, problem: InferenceProblem, result: ChainPosterior) -> None:
        if result.num_failed:
            warn(self.failures(int(result.num_failed)), MonteCarloWarning)
        advice = self.advice(problem)
        if result.samples:
            warn_of_poor_mixing(result.samples, result.acceptance_rate, advice, advice, _LEAST_ESS)
        else:  # A part of the state may rightly be the same in every path.
            means = {"paths": jax.tree.map(lambda leaf: leaf.mean(2), result.paths)}
            warn_of_poor_mixing(means, result.acceptance_rate, advice, None, _LEAST_ESS)


def keeps_paths(paths: bool | None, problem: InferenceProblem, usually: bool) -> bool:
    if paths is False and not problem.parameterisation.names:
        raise ValueError("`prior` is empty, so there are only paths to draw. Drop `paths=False`.")
    return (usually or not problem.parameterisation.names) if paths is None else paths


def optional_flag(value: Any, name: str) -> bool | None:
    return None if value is None else options.flag(value, name)
