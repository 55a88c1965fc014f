"""The driver of long runs: compiled rounds, with a progress bar between them."""

import sys
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Bool
from tqdm import tqdm

from motes.runtime.tracing import is_traced

State = TypeVar("State")


def run_rounds(
    advance: Callable[[State], State],
    state: State,
    *,
    finished: Callable[[State], Bool[Array, ""]],
    describe: Callable[[State], str],
    label: str,
    progress: bool | None,
) -> State:
    """Apply `advance`, which should be compiled, until the state is `finished`.

    The loop runs on the host, so the bar needs no callback from compiled code. Under `jit` or
    `vmap` it is a `while_loop`, and has no bar. With `progress=None` only a terminal shows one.
    """
    shown = (sys.stderr.isatty() if progress is None else progress) and not is_traced(state)
    layout = "{desc}: round {n_fmt} [{elapsed}{postfix}]"
    with tqdm(desc=label, disable=not shown, bar_format=layout, mininterval=0.5) as bar:
        while not is_traced((state, done := finished(state))) and not done:
            state = advance(state)
            if shown and not is_traced(state):
                bar.set_postfix_str(describe(state), refresh=False)
                bar.update()
    if not is_traced((state, done)):
        return state
    return jax.lax.while_loop(lambda state: ~finished(state), lambda state: advance(state), state)
