"""Builds the result of SMC² or an online method from its weighted parameters and states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from motes.engine.scan import Run
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.resamplers import Systematic
from motes.runtime.loop import RunProgress
from motes.samplers.base import InferenceProblem
from motes.samplers.results import CloudPosterior, JointDraws


def result_of(problem: InferenceProblem, run: Run, states: PyTree, **fields: Any) -> CloudPosterior:
    """The result for a run whose particles each have a `position`, and these last states.

    Resampled copies of a particle stay adjacent, so the effective sample size counts them once.
    """
    cloud, status = run.belief, run.status
    values = jax.vmap(problem.parameterisation.values)(cloud.particles.position)
    key, expected = derive(problem.call.key, Stream.THINNING), cloud.weights.expected_offspring()
    drawn = take((values, states), Systematic().choose(key, expected, len(expected)))

    def as_chain(leaf: Array) -> Array:
        return jnp.where(status.ok, leaf[None], jnp.nan)

    return CloudPosterior(
        samples=jax.tree.map(as_chain, drawn[0]),
        status=status,
        _joint_draws=JointDraws.of(problem, *drawn),
        log_evidence=run.log_likelihood(),
        particles=values,
        log_weights=cloud.weights.log_normalized(),
        **fields,
    )


def along_rows(seen: Array, length: ArrayLike, run: Run) -> RunProgress:
    """The progress to show after `seen` rows."""
    done, total = int(seen), int(np.asarray(length))
    words = f"row {done:,} of {total:,}, log-evidence {float(run.log_likelihood()):.1f}"
    return RunProgress(words, done / max(total, 1))
