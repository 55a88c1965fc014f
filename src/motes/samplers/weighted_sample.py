"""From a weighted cloud of parameters and states to a result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from motes.engine.scan import Run
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.resamplers import Systematic
from motes.runtime.loop import Standing
from motes.samplers.base import Problem
from motes.samplers.results import CloudPosterior, Outlook


def result_of(problem: Problem, run: Run, states: PyTree, **fields: Any) -> CloudPosterior:
    """The particles of the run have a `position` each, with which these last states go.

    Copies stay neighbours in the samples, so that their effective size counts them once.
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
        _outlook=Outlook.of(problem, *drawn),
        log_evidence=run.log_likelihood(),
        particles=values,
        log_weights=cloud.weights.log_normalized(),
        **fields,
    )


def along_rows(seen: Array, length: ArrayLike, run: Run) -> Standing:
    done, total = int(seen), int(np.asarray(length))
    words = f"row {done:,} of {total:,}, log-evidence {float(run.log_likelihood()):.1f}"
    return Standing(words, done / max(total, 1))
