"""The base classes of the estimators of a particle filter's score."""

import abc
from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32, PyTree

from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import Distribution, Draw, Scalar
from motes.engine.weights import Cloud
from motes.filters.call import Call, FilterGradient
from motes.filters.particle.base import FeynmanKacFilter
from motes.gradients.analysis import DependencyAnalysis, Subject, analyse
from motes.gradients.zero_odds import watch_zero_odds
from motes.runtime.tracing import is_traced
from motes.smoothers.history import Record

Redraw = Callable[[Int32[Array, " slots"]], Draw]
"""A function that draws the initial states of the given particles again, differentiably."""


class Term(NamedTuple):
    """One time step's term of the score, as a function to differentiate."""

    objective: Callable[[Model, Row, PyTree], Scalar]
    """A function whose derivative in the model and the row is the term."""
    states: PyTree
    """The objective's last argument. The derivative in its real leaves goes to `resume`."""
    resume: Callable[[PyTree], PyTree]
    """A function from that derivative to the estimator's `trace` at the step before."""


class Gradient(FilterGradient):
    """An estimator of a particle filter's score."""

    uses_densities: ClassVar[bool] = False
    """Whether it differentiates the model's densities at fixed states, and not its draws."""

    def watched(self, call: Call) -> Call:
        if not is_traced(call.model):
            return call
        return call._replace(model=watch_zero_odds(call.model, call))

    def relaxed(self, call: Call) -> Call:
        """The call whose filter gives the value of the log-likelihood."""
        return call

    def differentiable(self, call: Call) -> Call:
        raise TypeError(
            f"{type(self).__name__}() estimates the score alone, for motes.log_likelihood. To "
            "differentiate a filter's results, pass gradient=motes.gradients.MOP()."
        )

    def check_call(self, subject: Subject, algorithm: FeynmanKacFilter) -> None:
        """Refuse a model or a filter that is unsuitable, whatever is to be differentiated."""
        analysis = analyse(*eqx.partition(subject, False))
        self.check_model(analysis)
        self.check_filter(algorithm, analysis)

    def check_filter(self, algorithm: FeynmanKacFilter, analysis: DependencyAnalysis) -> None:
        """Refuse a filter whose history this estimator cannot use."""

    def check_model(self, analysis: DependencyAnalysis) -> None:
        """Refuse a model whose laws lack what this estimator needs."""

    @abc.abstractmethod
    def check_parameters(self, analysis: DependencyAnalysis) -> frozenset[Hashable]:
        """Refuse a parameter whose derivative would be wrong, and return any such constants."""


class ReversePassGradient(Gradient):
    """An estimator that sums its terms in a reverse pass over the filter's history.

    It carries a `trace` from each step to the one before, such as smoothed paths or adjoints.
    """

    @abc.abstractmethod
    def start(self, call: Call, analysis: DependencyAnalysis, cloud: Cloud) -> PyTree:
        """The `trace` with which the reverse pass starts, from the filter's last cloud."""

    @abc.abstractmethod
    def backward_step(self, call: Call, trace: PyTree, record: Record, row: Row) -> Term:
        """The term of one row."""

    @abc.abstractmethod
    def opening(self, trace: PyTree, law: Distribution, redraw: Redraw) -> Scalar:
        """The objective whose derivative is the initial law's term of the score."""


def real_part(states: PyTree) -> PyTree:
    """The leaves that can carry a derivative, with None for the others."""
    return eqx.filter(states, eqx.is_inexact_array)


def inner_product(adjoint: PyTree, states: PyTree) -> Scalar:
    """The inner product of `adjoint` and `states`, whose derivative in `states` is `adjoint`."""
    products = jax.tree.map(lambda a, x: jnp.sum(a * x), adjoint, real_part(states))
    return sum(jax.tree.leaves(products), jnp.zeros(()))
