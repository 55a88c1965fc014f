"""A score estimator that the user gives as a function to differentiate."""

import abc
from collections.abc import Hashable
from typing import cast

from jaxtyping import PRNGKeyArray

from motes.core import options
from motes.core.data import Data
from motes.core.model import Model
from motes.distributions.base import Scalar
from motes.filters.call import Call
from motes.filters.particle.base import FeynmanKacFilter
from motes.gradients.analysis import DependencyAnalysis, listing
from motes.gradients.fisher import Fisher, hidden_in_initial


class SurrogateGradient(Fisher):
    """An estimator of the score that is the derivative of a surrogate for the log-likelihood.

    The value of `log_likelihood` stays the filter's own. By default the surrogate is taken to
    differentiate the model's densities at fixed states, as Fisher's identity does. Declare
    `uses_densities = False` if it differentiates the model's draws instead. Either way, motes
    refuses a model on which such a gradient would be wrong.
    """

    @abc.abstractmethod
    def surrogate(
        self, model: Model, data: Data, algorithm: FeynmanKacFilter, key: PRNGKeyArray
    ) -> Scalar:
        """A number whose derivative in `model` estimates the score."""

    def of_call(self, call: Call) -> Scalar:
        if call.start is not None:
            raise ValueError(f"{type(self).__name__} is not given `state`. Drop it, or `gradient`.")
        if call.timeline.is_padded:
            raise ValueError(
                f"{type(self).__name__} would take the padding of a stacked series for data. Use "
                "series of one length, or the default gradient."
            )
        algorithm = cast(FeynmanKacFilter, call.algorithm)
        return options.scalar(
            self.surrogate(call.model, call.data, algorithm, call.key), "surrogate"
        )

    def check_filter(self, algorithm: FeynmanKacFilter, analysis: DependencyAnalysis) -> None:
        """The surrogate runs the filter itself, by verbs that make their own checks."""

    def check_model(self, analysis: DependencyAnalysis) -> None:
        if self.uses_densities:
            super().check_model(analysis)

    def check_parameters(self, analysis: DependencyAnalysis) -> frozenset[Hashable]:
        if not self.uses_densities:
            return analysis.check_draws(
                blind=f"{type(self).__name__} cannot see. Use the default gradient."
            )
        hidden = hidden_in_initial(analysis)
        if refused := hidden & analysis.essential:
            raise ValueError(
                f"{listing(refused)} sets the first state exactly, or an edge of its support, "
                f"which {type(self).__name__} cannot see. Use the default gradient."
            )
        return hidden | super().check_parameters(analysis)
