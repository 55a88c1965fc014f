"""The objective of a panel, and the choice between that and the objective of one series."""

from collections.abc import Iterable
from typing import Any, final

from jaxtyping import ArrayLike, Int32

from motes.core.model import Model
from motes.core.panel import Panel, conforming, model_at
from motes.core.parameters import Space
from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.objective import Objective, Theta
from motes.filters.call import Call, checked_gradient
from motes.filters.panel_call import PanelCall, call_of_series
from motes.gradients.likelihood import evaluate_panel


@final
class PanelObjective(Objective):
    """The log-likelihood summed over the series of a panel.

    `space` holds the model of the whole panel. `call` is that of the first series, which stands
    for all of them when a method asks what the model and the filter can do.
    """

    panel: Panel

    @property
    def num_rows(self) -> int:
        return super().num_rows * len(self.panel)

    def _whole(self, call: Call) -> PanelCall:
        return PanelCall(call.model, self.panel, call.algorithm, call.key)

    def panel_call_at(self, point: Theta, draw: Int32[ArrayLike, ""]) -> PanelCall:
        return self._whole(super().call_at(point, draw))

    def filtered(self, point: Theta, draw: Int32[ArrayLike, ""]) -> tuple[Scalar, Status]:
        return evaluate_panel(self.panel_call_at(point, draw), self.gradient)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"data": self.panel}

    def call_with(self, model: Model) -> Call:
        return super().call_with(model_at(self.panel, model, 0))

    def report(self, status: Status) -> None:
        self._whole(self.call._replace(model=self.space.model)).report(status)

    def worded(self, status: Status) -> Status:
        return self._whole(self.call).worded(status)


def as_start(model: Any, data: Any) -> Any:
    """The model to start a fit from. For a panel, one series' parameters may stand for all."""
    return conforming(data, model, repeats=True) if isinstance(data, Panel) else model


def objective_of(
    model: Any, data: Any, algorithm: Any, key: Any, fixed: str | Iterable[str], gradient: Any
) -> Objective:
    """The objective for the unchecked arguments of `fit` or `profile`."""
    if not isinstance(data, Panel):
        call = Call.of(model, data, algorithm, key)
        return Objective(call, Space(call.model, fixed), checked_gradient(gradient, call.algorithm))
    model = PanelCall.of(model, data, algorithm, key).model
    call = call_of_series(model, data, 0, algorithm, key)
    gradient = checked_gradient(gradient, call.algorithm)
    return PanelObjective(call, Space(model, fixed), gradient, data)
