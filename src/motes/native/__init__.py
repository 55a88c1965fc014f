"""A compiler from traced JAX to vector code for the CPU, for loops over many small arrays.

XLA runs each step of such a loop as dozens of kernels. Here a step becomes three or four loops over
the particles, with all else in registers. `run` marks a function, and the rest happens when JAX
lowers it:

    translation, rules/   the jaxpr as a graph of scalar nodes, with one axis along the lanes
    liveness              the nodes that are needed
    stages                the loops over the lanes
    codegen/              LLVM's text, and a place for each buffer
    loading, runtime.ll   machine code, which XLA calls, and its threads
"""

from motes.native.primitive import may_run, obstacles, run

__all__ = ["may_run", "obstacles", "run"]
