"""The Markov chain whose rare event is wanted, and how long it runs."""

from typing import Any

from motes.core import options
from motes.sequential import models
from motes.sequential.models import Dynamics

MOST_STEPS = 100_000
"""The limit on the steps of a process that is left to stop by itself."""

NEVER_STOPPED = (
    f"If some paths had not stopped after {MOST_STEPS:,} steps, see that `stopped` comes true, or "
    "give `num_steps`."
)


class Process(Dynamics):
    """A Markov chain: a `motes.FeynmanKac` with no potentials.

    Write `initial()` and `transition(x, t)`, and if you wish `stopped(x, t)` and `proposal(x, t)`.
    """


def checked_horizon(process: Process, num_steps: Any) -> int | None:
    if num_steps is not None:
        return options.whole_number(num_steps, "num_steps", least=0)
    if not models.can_stop(process):
        raise ValueError(
            f"{type(process).__name__} would run for ever. Give `num_steps`, or write its method "
            "`stopped(x, t)`."
        )
    return None
