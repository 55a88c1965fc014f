"""Marks in a traced program, which tell the search for jumps what our own code does.

No mark changes what is computed or compiled.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

SEAMLESS = "motes_seamless"
"""The name of the scope that `seamless` opens."""
UNSCORED = "motes_unscored"
"""The name of the call that `unscored` makes."""
SOLVED = "motes_solved"
"""The name of the call that `solved` makes."""


def seamless(fn: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Declare that no comparison or rounding in this function biases a gradient.

    They only test that parameters are valid, or choose between forms of one formula. The function
    must not call the user's code.
    """

    @functools.wraps(fn)
    def marked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        with jax.named_scope(SEAMLESS):
            return fn(*arguments, **keywords)

    return marked


def _first_under(name: str) -> Callable[[PyTree, PyTree], PyTree]:
    def first(value: PyTree, other: PyTree) -> PyTree:
        return value

    first.__name__ = name
    return jax.jit(first)


_unscored, _solved = _first_under(UNSCORED), _first_under(SOLVED)


def unscored(value: PyTree, odds: PyTree) -> PyTree:
    """The value of a discrete draw, whose derivative misses whatever moves `odds`."""
    return _unscored(value, odds)


def solved(solution: PyTree, euler_step: PyTree) -> PyTree:
    """The solution of a differential equation, which depends on what one Euler step depends on.

    The solver's own comparisons bias no gradient. One in the vector field does.
    """
    return _solved(solution, euler_step)
