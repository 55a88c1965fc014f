"""The option that says which of its last states a filter moves by MCMC, and with which kernel."""

from typing import Any, final

import equinox as eqx

from motes.core import options
from motes.mcmc.adapters import as_kernel
from motes.mcmc.base import Kernel


@final
class Window(eqx.Module):
    """A filter's `move`, over its last few states.

    They are moved one at a time, oldest first, each given its neighbours. So the kernel sees one
    state, and the cost is linear in `length`.

    Args:
        kernel: The Markov kernel. By default, the one that `motes.temper` uses.
        length: How many states to move.
        num_moves: How many moves each state gets. By default, as many as it takes to decorrelate
            the state from its start, up to 20.
    """

    kernel: Kernel | None
    length: int = eqx.field(static=True)
    num_moves: int | None = eqx.field(static=True)

    def __init__(
        self, kernel: Any = None, length: int = 1, *, num_moves: int | None = None
    ) -> None:
        self.kernel = None if kernel is None else as_kernel(kernel, "kernel")
        self.length = options.whole_number(length, "length")
        self.num_moves = None if num_moves is None else options.whole_number(num_moves, "num_moves")


def as_window(move: Any) -> Window:
    return move if isinstance(move, Window) else Window(as_kernel(move, "move"))
