"""One filter run for each series of a panel, with failures traced to their series."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray, PyTree

from motes.core.data import Data, as_data, replaced
from motes.core.model import Model
from motes.core.panel import Panel, conforming, in_series, model_at, naming, series_at
from motes.core.timeline import Timeline
from motes.distributions.base import Scalar
from motes.engine.rounding import widest_series
from motes.engine.status import Fault, Status, raise_or_warn
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.filters.skeleton import SkeletonFilter, is_deterministic
from motes.numerics.keys import Stream, derive
from motes.runtime.shards import map_over
from motes.runtime.tracing import concrete

Found = TypeVar("Found")


@final
class PanelStatus(Status):
    """A status from `PanelCall.total`, with the labels that name the series in a message."""

    labels: tuple[Hashable, ...] = eqx.field(static=True)
    num_rows: int = eqx.field(static=True)

    def located(self) -> tuple[int, Status]:
        """The index of the failed series (negative for the panel as a whole), and its status."""
        block, step = divmod(int(self.step), self.num_rows)
        return block - 1, Status(self.kind, jnp.int32(step))

    @property
    def message(self) -> str:
        index, status = self.located()
        return status.message if index < 0 else in_series(self.labels[index], status.message)


def call_of_series(model: Model, panel: Panel, place: int, algorithm: Any, key: Any) -> Call:
    """The checked call of one series, from the model of the whole panel."""
    return Call.of(model_at(panel, model, place), panel.series(panel.labels[place]), algorithm, key)


def exact_filter(model: Model, data: Any) -> Filter | None:
    """For a call that names no filter: `SkeletonFilter()` if the model has no noise, or None."""
    if isinstance(data, Panel):
        model, data = model_at(data, conforming(data, model), 0), series_at(data, 0)
    timeline = Timeline(replaced(as_data(data), columns=()))
    return SkeletonFilter() if is_deterministic(model, timeline) else None


class PanelCall(NamedTuple):
    """A `Call` whose data are a panel, and whose model has an entry for each series."""

    model: Model
    panel: Panel
    algorithm: Filter
    key: PRNGKeyArray

    @classmethod
    def of(cls, model: Any, panel: Panel, algorithm: Any, key: Any) -> "PanelCall":
        model = conforming(panel, model)
        widest = call_of_series(model, panel, widest_series(panel), algorithm, key)
        return cls(model, panel, widest.algorithm, widest.key)

    def member(self, place: Int32[ArrayLike, ""], data: Data | None = None) -> Call:
        """The call of one series, with a key of its own. Its `data` may be at hand."""
        data = series_at(self.panel, place) if data is None else data
        model, key = model_at(self.panel, self.model, place), derive(self.key, Stream.PART, place)
        return Call(model, Timeline(data), self.algorithm, key)

    def each(self, fn: Callable[..., Found], *arguments: PyTree) -> Found:
        """`fn(call, *arguments)` for every series. A device receives only those that it runs."""

        def of_series(place: Array, data: Data, *own: PyTree) -> Found:
            return fn(self.member(place, data), *own)

        places = jnp.arange(len(self.panel), dtype=jnp.int32)
        return map_over(of_series, Data)(places, self.panel.stack, *arguments)

    def total(self, values: Float[Array, " series"], statuses: Status) -> tuple[Scalar, Status]:
        """The panel's log-likelihood and status, from those of its series.

        Estimators carry a plain `Status`, so its step also encodes the series: a failure at row t
        of series k has the step (k + 1) T + t. Steps below T are left for failures that belong to
        no one series.
        """
        blocks = 1 + jnp.arange(len(self.panel), dtype=jnp.int32)
        steps = jnp.where(statuses.ok, -1, blocks * self._num_rows() + statuses.step)
        worst = Status(statuses.kind, steps).worst()
        # After a collapse the gradient is 0, and not that of the series that survived.
        return jnp.where(worst.kind == Fault.COLLAPSE, -jnp.inf, values.sum()), worst

    def worded(self, status: Status) -> PanelStatus:
        return PanelStatus(status.kind, status.step, self.panel.labels, self._num_rows())

    def report(self, status: Status) -> None:
        """Raise or warn, naming the series, if a run failed and its status is concrete."""
        worded = self.worded(status)
        cause = None
        if concrete(status.kind) and (located := worded.located())[0] >= 0:
            member, series_status = self.member(located[0]), located[1]
            with naming(self.panel.labels[located[0]]):
                member.diagnose(series_status)
            cause = member.cause_of(series_status)
        raise_or_warn(worded, self.model, cause)

    def _num_rows(self) -> int:
        return jax.tree.leaves(self.panel.stack.observations)[0].shape[1]
