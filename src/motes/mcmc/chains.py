"""The verb `sample`, which runs a kernel as a batch of chains."""

import dataclasses
import os
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.verbs import verb
from motes.distributions.adapters import looks_like_distribution
from motes.distributions.base import Distribution
from motes.distributions.composed import as_law
from motes.engine.status import Fault, Status, fault_if, raise_or_warn
from motes.mcmc import positions
from motes.mcmc.adapters import as_kernel
from motes.mcmc.base import IGNORES_ACCEPTANCE, Kernel, LogDensity, MoveInfo, Point
from motes.mcmc.diagnostics import warn_of_failures, warn_of_poor_mixing
from motes.mcmc.metropolis import RandomWalk
from motes.mcmc.results import Draws
from motes.mcmc.running import ChainState, Runner, step_chains
from motes.mcmc.warmup import WarmupState
from motes.numerics.keys import Stream, as_key, derive, per_particle
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import is_traced, refuse_derivatives
from motes.runtime.watch import Watch


class _SampleStatus(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.INITIAL: (
            "`log_density` is NaN or infinite where a chain starts. Give an `initial` inside its "
            "support."
        )
    }


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Chains(Draws):
    """Draws from Markov chains, after their warm-up."""

    samples: PyTree
    """The draws, in the structure of `initial`, with the chain and the draw as first axes."""
    log_density: Float[Array, "chains draws"]
    """The log-density at each draw. For a `PseudoMarginal`, the estimate that the draw carries."""
    acceptance_rate: Float[Array, " chains"]
    num_failed: Int32[Array, ""]
    """How many proposals were rejected for a density of NaN or `+inf`."""
    status: Status

    def _is_batched(self) -> bool:
        return np.ndim(self.num_failed) > 0

    def _headline(self) -> str:
        chains, draws = self.log_density.shape
        rate = np.mean(self.acceptance_rate)
        headline = f"MCMC: {chains:,} x {draws:,} draws, with an acceptance rate of {rate:.2f}"
        return headline if self.status.ok else f"{headline}\n{self.status.message}"


@verb
def sample(
    log_density: Any,
    initial: Any,
    kernel: Any = None,
    *,
    key: PRNGKeyArray,
    num_samples: int = 1000,
    num_chains: int = 4,
    num_warmup: int | None = None,
    thin: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Chains:
    """Sample a density with Markov chains, which run as one batch.

    The chains tune the kernel together in a warm-up, which is discarded. It is then fixed, so the
    target is exactly invariant. A proposal with a density of NaN is rejected and counted. A call
    with concrete values warns of those, and of chains that disagree or never move.

    Args:
        log_density: A function of one pytree of values, up to a constant; a distribution; or a
            `PseudoMarginal`. Values off the support give `-inf`.
        initial: Where every chain starts, or a distribution or dict of them to draw each start
            from. Python numbers become floats, and integer arrays stay integers.
        kernel: The Markov kernel; `RandomWalk()` by default.
        key: A JAX random key.
        num_samples: How many samples to keep from each chain.
        num_chains: How many chains to run.
        num_warmup: The number of warm-up steps. By default 1,000, or 200 for each entry if that is
            more, up to 20,000.
        thin: The number of steps for each sample that is kept.
        progress: Whether to show progress; by default, only in a terminal or a notebook.
        checkpoint: A file in which to keep the work so far. The same call carries on from it.

    Raises:
        ModelError: If the density is not finite at a start. Under `jit` or `vmap`, see `status`.
    """
    if any(map(looks_like_distribution, jax.tree.leaves(initial, looks_like_distribution))):
        initial = laws.require_sampler(as_law(initial, "`initial`"), "initial")
        like = initial.template()
    else:
        like = initial = positions.as_position(initial)
    if not (size := positions.size_of(like)):
        raise ValueError("`initial` holds no values. Give a number, an array or a dict of them.")
    num_warmup = min(max(200 * size, 1000), 20_000) if num_warmup is None else num_warmup
    runner = _KernelRunner(
        as_key(key),
        options.whole_number(num_samples, "num_samples"),
        options.whole_number(num_chains, "num_chains"),
        LogDensity(log_density, "log_density"),
        RandomWalk() if kernel is None else as_kernel(kernel, "kernel"),
    )
    num_warmup = options.whole_number(num_warmup, "num_warmup", least=0)
    thin = options.whole_number(thin, "thin")
    given = dict(log_density=log_density, initial=initial, kernel=runner.kernel, key=runner.key)
    given |= dict(num_samples=num_samples, num_chains=num_chains, num_warmup=num_warmup, thin=thin)
    with Watch("sample", progress, checkpoint, given) as watch:
        state = runner.init(initial, jnp.int32(num_warmup), jnp.int32(thin))
        raise_or_warn(state.status)
        result = runner.finish(runner.run(state, "sample", watch))
    if not is_traced(result):
        warn_of_failures(result.num_failed, "log_density")
        warn_of_poor_mixing(
            result.samples,
            result.acceptance_rate,
            "Raise `num_warmup` and `thin`, leave step sizes to be tuned, use a less noisy "
            "estimate or MALA(), or use motes.temper if there may be several modes.",
            "If it is a count, start it at an integer array, such as jnp.array(2). Otherwise "
            "rescale it, or check its update.",
        )
    return result


class _KernelRunner(Runner):
    """The chains of `sample`, which apply one kernel to the user's density."""

    density: LogDensity
    kernel: Kernel

    @filter_jit
    def init(self, initial: PyTree, num_warmup: Array, thin: Array) -> ChainState:
        target, kernel = self.density.target(), self.kernel

        def initial_point(key: PRNGKeyArray) -> Point:
            position = initial.sample(key) if isinstance(initial, Distribution) else initial
            position = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), position)
            kernel.check(position, target)
            return kernel.prepared(key, target.at(key, position), target)

        points = jax.vmap(initial_point)(
            per_particle(derive(self.key, Stream.INITIAL), self.num_chains)
        )
        points = refuse_derivatives(points, IGNORES_ACCEPTANCE)
        # An estimate may be zero by chance, and the chain then takes the first one that is not.
        valid = (points.log_density < jnp.inf) & (
            target.is_estimate | (points.log_density > -jnp.inf)
        )
        values, is_integer = positions.by_chain(points.position)
        valid &= jnp.isfinite(values).all(1)
        status = _SampleStatus.clean().after(fault_if(~valid.all(), Fault.INITIAL), 0)
        tuning = WarmupState.at(values, is_integer, kernel.num_adapted())
        return self.opened(points, tuning, status, jnp.int32(0), num_warmup, thin)

    def moved(self, keys: PRNGKeyArray, state: ChainState) -> tuple[Point, MoveInfo]:
        return step_chains(self.kernel, lambda _: self.density.target(), keys, state)

    def tuned(self, before: ChainState, after: ChainState, reports: MoveInfo) -> ChainState:
        values, is_integer = positions.by_chain(after.points.position)
        tuning = before.tuning.after(values, reports, is_integer, before.step, before.num_warmup)
        return after._replace(tuning=tuning)

    def record(self, points: Point) -> PyTree:
        return points.position, points.log_density

    @filter_jit
    def finish(self, state: ChainState) -> Chains:
        samples, log_density = state.draws()
        return Chains(samples, log_density, self.acceptance_rate(state), state.failed, state.status)
