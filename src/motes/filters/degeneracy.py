"""The warning that a bootstrap filter's weights have degenerated, and which filter would serve."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Timeline
from motes.engine.status import MonteCarloWarning
from motes.filters.gaussian.ensemble import EnsembleKalmanFilter
from motes.filters.particle import units
from motes.runtime.tracing import concrete
from motes.runtime.warning import warn

_WIDE = 5
# In a shorter series, an outlier or a vague initial law could be half of the rows.
_FEWEST_ROWS = 4
# With this many particles, an effective size that is mostly below the second number is degeneracy.
_MANY_PARTICLES, _DEGENERATE = 100, 3
_IF_NARROW = (
    "The observations are much sharper than the transition, or the model is far from the data. Run "
    "motes.check; then use ParticleFilter(proposal=motes.proposals.Laplace()), or TemperedFilter()."
)


def _can_trace(fn: Callable[[], object]) -> bool:
    try:
        jax.eval_shape(fn)
    except (TypeError, ValueError, MemoryError):
        return False
    return True


def remedy_if_wide(model: Model, timeline: Timeline) -> str | None:
    """The filters that suit this model, or None if its observation is not wide."""
    width = sum(np.size(leaf) // len(leaf) for leaf in jax.tree.leaves(timeline.data.observations))
    if width < _WIDE:
        return None
    names = []
    if _can_trace(
        lambda: units.log_observation_by_unit(
            model, laws.any_state(model, timeline), timeline.row(0)
        )
    ):
        names.append("BlockFilter(), if each unit is observed apart")
    if _can_trace(lambda: EnsembleKalmanFilter(2).init(model, timeline, jax.random.key(0))):
        names.append("EnsembleKalmanFilter()")
    return (
        f"A row has {width:,} entries, and the particles needed grow exponentially with that. Use "
        f"{', or '.join(names or ['TemperedFilter()'])}."
    )


def is_suspect(last_ess: Array | None, size: int) -> bool:
    """Whether the last row of a concrete run gives cause to look at the others."""
    value = None if last_ess is None or size < _MANY_PARTICLES else concrete(last_ess)
    return value is not None and bool(value < 3 * _DEGENERATE)


def warn_of_degeneracy(model: Model, timeline: Timeline, ess: Array | None, size: int) -> None:
    """Warn if only a particle or two were left in most rows of a concrete run."""
    sizes = None if ess is None or size < _MANY_PARTICLES else concrete(ess)
    if sizes is None or (length := concrete(timeline.length)) is None or length < _FEWEST_ROWS:
        return
    if (median := np.median(sizes[: int(length)])) < _DEGENERATE:
        warn(
            f"The filter has collapsed: in half of the rows its {size:,} particles are worth "
            f"{median:.1f} or fewer, so the log-likelihood is far too low. "
            f"{remedy_if_wide(model, timeline) or _IF_NARROW}",
            MonteCarloWarning,
        )
