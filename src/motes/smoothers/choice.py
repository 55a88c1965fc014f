"""Choosing a smoother for a filter and a model, and the errors for one that does not suit them."""

from typing import Any, TypeVar, cast

from motes.core import laws, options
from motes.filters.call import Call
from motes.filters.particle.base import FeynmanKacFilter
from motes.smoothers.backward_sampling import BackwardSampling
from motes.smoothers.base import ForwardSmoother, OfflineSmoother, Smoother
from motes.smoothers.ensemble import EnsembleRTS
from motes.smoothers.ffbsm import FFBSm
from motes.smoothers.genealogy import Genealogy
from motes.smoothers.laplace import LaplaceSmoother
from motes.smoothers.mixtures import ConditionalSampling, GaussianSumSmoother
from motes.smoothers.paris import PaRIS
from motes.smoothers.paths import PathSmoother
from motes.smoothers.rts import RTS

Kind = TypeVar("Kind", bound=Smoother)


def checked_smoother(method: Any, name: str) -> Any:
    """Check that `method` is a smoother or None, but not yet that it suits the call."""
    if method is None:
        return None
    return options.instance(method, Smoother, name, "motes.smoothers.FFBSm()")


def has_density(call: Call) -> bool:
    """Whether the transition has a density, which the backward kernel needs."""
    x, step = laws.any_state(call.model, call.timeline), call.timeline.row(0).step
    return laws.is_regular(laws.transition(call.model, x, step))


def requested_smoother(call: Call, method: Any) -> Any:
    """The user's `method`. If none is given, `Genealogy()` for singular noise, or else None."""
    if method is not None:
        return checked_smoother(method, "method")
    algorithm = call.algorithm
    has_genealogy = algorithm.has_particles and not (algorithm.moves_states or algorithm.smoothing)
    is_singular = has_genealogy and laws.is_singular(call.model, call.timeline)
    return Genealogy() if is_singular else None


def exact_smoother(call: Call) -> RTS | FFBSm | None:
    """The filter's own smoother; None for a particle filter, which has a choice."""
    if call.algorithm.smoothing in ("rts", "ffbsm"):
        return RTS() if call.algorithm.smoothing == "rts" else FFBSm()
    if isinstance(call.algorithm, FeynmanKacFilter) and call.algorithm.holds_states:
        return None
    beyond = " but that of motes.smooth" if call.algorithm.smoothing else ""
    raise TypeError(
        f"{type(call.algorithm).__name__} has no smoother{beyond}. Use ParticleFilter(), or "
        "UnscentedKalmanFilter() for a model with normal noise."
    )


def own_smoother(call: Call, method: Smoother | None) -> OfflineSmoother | None:
    """The smoother of a filter that has one for the marginals alone, or else None."""
    kind = call.algorithm.smoothing
    if kind in (None, "rts", "ffbsm") or not (method is None or method.needs_particles):
        return None
    with_paths = {"laplace": LaplaceSmoother, "conditional": ConditionalSampling}
    if method is None:
        return (with_paths | {"ensemble": EnsembleRTS, "mixture": GaussianSumSmoother})[kind]()
    if kind in with_paths and isinstance(method, BackwardSampling) and method.num_moves is None:
        return with_paths[kind](method.num_paths or 1000)
    allowed = ", or give BackwardSampling(num_paths)" if kind in with_paths else ""
    raise ValueError(
        f"{type(call.algorithm).__name__} has a smoother of its own, and no use for this "
        f"{type(method).__name__}. Drop it{allowed}, or use ParticleFilter()."
    )


def _resolve(call: Call, method: Kind | None, default: Kind, num_paths: int | None = None) -> Any:
    """The exact filter's own smoother, or else `method` once it is checked, or else a default."""
    if (method is None or method.needs_particles) and (exact := exact_smoother(call)) is not None:
        if method is not None and not isinstance(method, type(exact)):
            raise ValueError(
                f"{type(call.algorithm).__name__} has a smoother of its own, and no use for "
                f"{type(method).__name__}. Drop it, or use ParticleFilter()."
            )
        if call.algorithm.is_exact or not exact.needs_density or has_density(call):
            return exact
        method = cast(Kind, exact)
    if method is None:
        return default if has_density(call) else Genealogy(num_paths)
    if method.needs_density and not has_density(call):
        raise TypeError(
            f"{type(method).__name__} needs a density for `transition`, which returns a Simulator, "
            "a Pushforward or a law with a deterministic part. Use motes.smoothers.FixedLag(lag) "
            "or Genealogy(), or a Kalman filter if the noise is normal."
        )
    return method.planned(call)


def _require_unmoved(call: Call, method: Smoother | None, has_parents: bool, remedy: str) -> None:
    if method is None or not call.algorithm.moves_states:
        return
    if not method.allows_moves or (method.follows_ancestors and not has_parents):
        raise TypeError(
            f"{type(method).__name__} follows states that this filter's moves replace. Use "
            f"motes.smoothers.{remedy}, or ParticleFilter() with no `move`."
        )


def offline_smoother(
    call: Call, method: Smoother | None, num_paths: int | None = None
) -> OfflineSmoother:
    """The smoother for the marginals at every time step. The default draws `num_paths` paths."""
    if not isinstance(method, OfflineSmoother | None):
        raise TypeError(
            f"{type(method).__name__} smooths only sums. Call motes.smooth_sum, or use "
            "motes.smoothers.BackwardSampling()."
        )
    has_parents = call.algorithm.keeps_parents
    _require_unmoved(call, method, has_parents, "BackwardSampling(exact=True) or FFBSm()")
    return _resolve(call, method, BackwardSampling(num_paths, exact=not has_parents), num_paths)


def forward_smoother(
    call: Call, method: Smoother | None, default: ForwardSmoother | None = None
) -> ForwardSmoother:
    """The forward-only smoother for a statistic of the path."""
    if not isinstance(method, ForwardSmoother | None):
        raise TypeError(
            f"{type(method).__name__} walks backwards, and cannot keep a running sum. Use "
            "motes.smoothers.PaRIS() or FFBSm()."
        )
    if isinstance(method, PathSmoother) and method.num_paths is not None:
        raise ValueError("A sum follows every particle, and draws no paths. Drop `num_paths`.")
    _require_unmoved(call, method, False, "FFBSm()")
    return _resolve(call, method, FFBSm() if call.algorithm.moves_states else default or PaRIS())
