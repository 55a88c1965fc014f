"""The function `smc`, which runs sequential Monte Carlo on a user's Feynman-Kac model."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes import accelerator
from motes.core import options
from motes.core.verbs import verb
from motes.distributions.base import Scalar, mark_invalid
from motes.engine.status import CAUSES, Fault, MonteCarloWarning, Status, raise_or_warn
from motes.engine.step import Trigger
from motes.filters.particle.base import checked_resampler
from motes.filters.particle.particle_filter import checked_trigger
from motes.filters.saving import Save, as_save, of_cloud
from motes.numerics.keys import as_key
from motes.resamplers.base import Resampler
from motes.runtime import memory
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import is_traced, refuse_derivatives
from motes.runtime.warning import warn
from motes.sequential import models
from motes.sequential.models import FeynmanKac, Time
from motes.sequential.results import History, SMCResult
from motes.sequential.steps import RUNNING, FeynmanKacState, FeynmanKacStepper, StateAndResult

IGNORES_RESAMPLING = (
    "Derivatives of this result would ignore resampling and discrete draws, and be biased. Write "
    "a motes.Model and differentiate motes.log_likelihood, or use jax.lax.stop_gradient."
)
_PADDING = {"particles": 0, "log_weights": -jnp.inf, "ancestors": -1}


class _FeynmanKacStatus(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.COLLAPSE: (
            "Every weight is zero at step {step}, so the log-normaliser is -inf. Use more "
            "particles, or a transition or proposal that avoids the states with no potential."
        ),
        Fault.OBSERVATION: (
            "`log_potential`, or at step 0 `initial_log_potential`, gave NaN or +inf at step "
            "{step}. " + CAUSES
        ),
    }


@verb
def smc(
    feynman_kac: FeynmanKac,
    num_steps: int,
    *,
    num_particles: int | Sequence[int] = 1000,
    key: PRNGKeyArray,
    ess_threshold: float | None = None,
    resampler: Resampler | None = None,
    trigger: Trigger | None = None,
    save: Save | str | Sequence[str] | Callable[..., PyTree] | None = None,
) -> SMCResult:
    """Sample a sequence of targets, and estimate their normalising constants without bias.

    Step 0 draws and weighs x_0. Each later step resamples if need be, moves and weighs. Costs
    O(N n) in time and O(N + n) in memory. Steps after the last particle has stopped cost next to
    nothing, except under `vmap`.

    Args:
        feynman_kac: A `motes.FeynmanKac`.
        num_steps: n, the number of transitions.
        num_particles: N, or a size for each of the n + 1 steps. A change of size is a resampling,
            and adds to the time that the run takes to compile.
        key: A JAX random key.
        ess_threshold: As in `ParticleFilter`.
        resampler: From `motes.resamplers`; `Systematic()` by default.
        trigger: From `motes.triggers`, in place of `ess_threshold`.
        save: More to keep of each step, as in `motes.filter`: particles, ancestors, quantiles, or a
            function of the particles and their weights.

    Raises:
        ModelError: If the model gives NaN or `+inf`. Under `jit` or `vmap`, see `status` instead.
    """
    example = "an instance of your subclass of motes.FeynmanKac"
    stepper = FeynmanKacStepper(
        options.instance(feynman_kac, FeynmanKac, "feynman_kac", example),
        as_key(key),
        checked_resampler(resampler),
        checked_trigger(ess_threshold, trigger),
    )
    save = as_save(save)
    if save.residuals or save.monte_carlo_variance:
        raise ValueError(
            "`smc` has no `residuals` to save, and always gives its Monte Carlo error, as "
            "`log_normalizer_error`. Save particles, ancestors, quantiles or a function."
        )
    num_steps = options.whole_number(num_steps, "num_steps", least=0)
    result = _smc(stepper, _segments(num_particles, num_steps + 1), save)
    if not is_traced(result):
        raise_or_warn(result.status)
        _warn_of_the_unstopped(result)
    return result


def _segments(num_particles: Any, count: int) -> tuple[tuple[int, int], ...]:
    """Each number of particles in turn, with the number of consecutive steps that use it."""
    if np.ndim(num_particles) == 0:
        return ((options.whole_number(num_particles, "num_particles"), count),)
    if len(num_particles) != count:
        raise ValueError(
            f"`num_particles` has {len(num_particles)} sizes. Give one number, or {count}: one for "
            "x_0 and one for each step."
        )
    sizes = [options.whole_number(size, "num_particles") for size in num_particles]
    return tuple((size, len(list(run))) for size, run in itertools.groupby(sizes))


def _warn_of_the_unstopped(result: SMCResult) -> None:
    if result.stopping_times is None or not result.status.ok:
        return
    log_weights = np.asarray(result.log_weights)[np.asarray(result.stopping_times) == RUNNING]
    if (log_weights > -np.inf).any():
        warn(
            f"Particles with {np.exp(log_weights).sum():.2g} of the weight had not stopped after "
            f"{len(result.ess) - 1:,} steps. Raise `num_steps`, or if that horizon is meant, let "
            "`stopped` be true at it.",
            MonteCarloWarning,
        )


class _StepRecord(NamedTuple):
    """The state after a step, with the parts of the step's result that may be saved."""

    progress: FeynmanKacState
    increment: Scalar
    resampled: Array
    ancestors: Array

    @classmethod
    def of(cls, stepped: StateAndResult) -> "_StepRecord":
        progress, (_, increment, _, info) = stepped
        return cls(progress, increment, jnp.asarray(info.resampled), info.selection.ancestors)

    def kept(self, save: Save, most: int) -> dict[str, PyTree]:
        particles, weights = self.progress.run.belief[:2]
        cloud, status = self.progress.run.belief._replace(particles=particles.state), self.status()
        kept = of_cloud(save, cloud) | {"ess": weights.ess()}
        if save.quantiles:
            kept["quantiles"] = cloud.quantiles(save.quantiles)
        kept = jax.tree.map(lambda leaf: mark_invalid(leaf, status.ok), kept)
        if save.ancestors:
            kept["ancestors"] = self.ancestors
        for name in _PADDING.keys() & kept.keys():
            kept[name] = _padded(kept[name], most, _PADDING[name])
        return kept | {"log_increments": status.mask(self.increment), "resampled": self.resampled}

    def status(self) -> Status:
        return self.progress.run.status


def _padded(tree: PyTree, size: int, filler: float) -> PyTree:
    def pad(leaf: Array) -> Array:
        rest = jnp.full((size - len(leaf), *leaf.shape[1:]), filler, leaf.dtype)
        return jnp.concatenate([leaf, rest])

    return jax.tree.map(pad, tree)


@filter_jit
def _smc(
    stepper: FeynmanKacStepper, segments: tuple[tuple[int, int], ...], save: Save
) -> SMCResult:
    max_size, can_stop = max(size for size, _ in segments), models.can_stop(stepper.chain)

    def visit(progress: FeynmanKacState, t: Time) -> tuple[FeynmanKacState, dict[str, PyTree]]:
        t = accelerator.row_of_loop(t)
        if can_stop:
            identity = lax.iota(jnp.int32, len(progress.run.belief.weights.log))
            idle = _StepRecord(progress, jnp.zeros(()), jnp.array(False), identity)
            record = lax.cond(
                progress.goes_on(), lambda: _StepRecord.of(stepper.step(progress, t)), lambda: idle
            )
        else:
            record = _StepRecord.of(stepper.step(progress, t))
        return record.progress, record.kept(save, max_size)

    record, pieces, start = _StepRecord.of(stepper.first(segments[0][0], max_size)), [], 0
    progress, num_rows = record.progress, sum(length for _, length in segments)
    memory.require(
        memory.size_of(record.kept(save, max_size)) * num_rows,
        f"Keeping the results of {num_rows:,} steps",
        "Save less, or lower `num_steps`.",
        arguments=stepper,
    )
    # A scan needs fixed shapes, so the step that changes the size is taken outside it.
    for size, length in segments:
        if start:
            record = _StepRecord.of(stepper.step(progress, jnp.int32(start), size))
        pieces.append(jax.tree.map(lambda leaf: leaf[None], record.kept(save, max_size)))
        progress = record.progress
        if length > 1:
            times = jnp.arange(start + 1, start + length, dtype=jnp.int32)
            progress, kept = accelerator.run(partial(lax.scan, visit, progress, times))
            pieces.append(kept)
        start += length

    kept = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *pieces)
    if save.particles:
        kept["history"] = History(kept.pop("particles"), kept.pop("log_weights"))
    status = _FeynmanKacStatus.of(progress.run.status)
    particles, weights = progress.run.belief[:2]
    result = SMCResult(
        log_normalizer=progress.run.log_likelihood(),
        log_normalizer_error=jnp.sqrt(progress.lineage.of_log_likelihood(progress.run)),
        particles=particles.state,
        log_weights=status.mask(weights.log_normalized()),
        stopping_times=particles.stopping_time if can_stop else None,
        status=status,
        levels=save.quantiles,
        **kept,
    )
    return refuse_derivatives(result, IGNORES_RESAMPLING)
