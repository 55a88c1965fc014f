"""`smooth`, which estimates the state at each time step given the whole series."""

import dataclasses
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core.model import Model
from motes.core.results import Result, tree_columns
from motes.core.verbs import verb
from motes.distributions.base import mark_invalid
from motes.engine.scan import Run, StepResult, run_filter
from motes.engine.status import Status
from motes.filters import degeneracy
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.numerics.keys import as_key
from motes.runtime.compiling import filter_jit
from motes.smoothers import choice
from motes.smoothers.backward_sampling import BackwardSampling
from motes.smoothers.base import OfflineSmoother
from motes.smoothers.ffbsm import FFBSm
from motes.smoothers.paths import PathSmoother
from motes.smoothers.rts import RTS

_EXACT_PATHS = 1000


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SmoothResult(Result):
    """The state at each row, given the whole series."""

    mean: PyTree
    variance: PyTree
    paths: PyTree
    """Equally weighted paths, with axes for the draw and the row. None if the method draws none."""
    probabilities: Float[Array, "time states"] | None
    """With `FiniteStateFilter`, each state's probability, in the order of its saved particles."""
    log_likelihood: Float[Array, ""]
    status: Status
    _method: str = dataclasses.field(metadata={"static": True})

    def _is_batched(self) -> bool:
        return np.ndim(self.log_likelihood) > 0

    def _headline(self) -> str:
        headline = f"Smoothed by {self._method}: log-likelihood {self.log_likelihood:.3f}"
        return headline if self.status.ok else f"{headline}\n{self.status.message}"

    def _columns(self) -> dict[str, np.ndarray]:
        columns = tree_columns("mean", self.mean) | tree_columns("variance", self.variance)
        return columns | tree_columns("probability", self.probabilities)


@verb
def smooth(
    model: Model,
    data: Any,
    algorithm: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    method: OfflineSmoother | None = None,
) -> SmoothResult:
    """Estimate the state at each step, given all the observations.

    With the Kalman filter this is the RTS smoother (plain, extended or unscented), and with
    `FiniteStateFilter` the forward-backward algorithm. `BackwardSampling()` adds paths to those.
    The ensemble, Gaussian sum, Rao-Blackwellised and Laplace filters each have a smoother of their
    own.

    Args:
        model: The state-space model.
        data: A series, a frame or a `motes.Data`.
        algorithm: `ParticleFilter()` by default.
        key: Needed by a random algorithm, and to draw paths.
        method: From `motes.smoothers`. For a particle filter, by default `BackwardSampling()` where
            `transition` has a density, and `Genealogy()` otherwise. Outside `jit` and `vmap`, a
            singular covariance or a scale of 0 counts as no density.

    Raises:
        ModelError: If the model gives NaN or `+inf`. Under `jit` or `vmap`, see `status` instead.
    """
    call = Call.of(model, data, algorithm, key)
    chosen = choice.requested_smoother(call, method)
    if isinstance(chosen, PathSmoother):
        as_key(key)
    result, last_ess = _smooth(call, chosen)
    call.report(result.status)
    if degeneracy.is_suspect(last_ess, size := call.lanes or 0) and result.status.ok:
        degeneracy.warn_of_degeneracy(call.model, call.timeline, _effective_sizes(call), size)
    return result.labelled(call.timeline.data.labels)


@filter_jit
def _effective_sizes(call: Call) -> Float[Array, " time"]:
    def ess(run: Run, _: StepResult) -> Float[Array, ""]:
        return run.belief.weights.ess()

    return run_filter(call.step, call.init(), call.timeline, keep=ess)[1]


def _smoothers(
    call: Call, method: OfflineSmoother | None
) -> tuple[OfflineSmoother, OfflineSmoother | None]:
    """The smoother that gives the moments, and the one that draws the paths if it is another."""
    if (own := choice.own_smoother(call, method)) is not None:
        return own, None
    if not isinstance(method, BackwardSampling) or (exact := choice.exact_smoother(call)) is None:
        return choice.offline_smoother(call, method), None
    if method.num_moves is not None:
        raise ValueError(f"{type(call.algorithm).__name__} draws exactly. Drop `num_moves`.")
    count = method.num_paths or _EXACT_PATHS
    if isinstance(exact, FFBSm):
        return exact, BackwardSampling(count, exact=True)
    return RTS(count), None


@filter_jit
def _smooth(call: Call, method: OfflineSmoother | None) -> tuple[SmoothResult, Array | None]:
    """The result, and for a bootstrap filter the effective sample size at the last row."""
    call = call.undifferentiated()
    smoother, sampler = _smoothers(call, method)
    run, marginals = smoother.marginals(call)
    paths = marginals.paths if sampler is None else sampler.marginals(call)[1].paths
    marginals = marginals._replace(paths=jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), paths))
    marginals = jax.tree.map(lambda leaf: mark_invalid(leaf, ~run.status.is_error()), marginals)
    mean, variance, paths, probabilities = marginals
    name = type(smoother).__name__
    result = SmoothResult(
        mean, variance, paths, probabilities, run.log_likelihood(), run.status, name
    )
    return result, run.belief.weights.ess() if call.algorithm.is_bootstrap else None
