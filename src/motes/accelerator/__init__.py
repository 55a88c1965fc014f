"""What changes in a traced program when it is lowered for a GPU or a TPU.

The host launches an accelerator's kernels and runs ahead of it, until it needs a flag from the
device: at a branch, or at each turn of a loop of unknown length. And a scatter there adds floats in
whatever order its threads arrive. `run` marks a function, and the rest happens when JAX lowers it,
so it serves the user's code as well as ours, and costs a CPU nothing:

    marking     the primitive, which a CPU treats as a plain call
    derivatives the same for a loop that JAX differentiates
    rewriting   which equations are replaced
    control     branches as selections, and loops over rows in blocks of known length
    sums        scattered sums that do not depend on their order
"""

from motes.accelerator.derivatives import run_with_derivatives
from motes.accelerator.marking import is_in_use, lowered, run
from motes.accelerator.rewriting import row_of_loop

__all__ = ["is_in_use", "lowered", "row_of_loop", "run", "run_with_derivatives"]
