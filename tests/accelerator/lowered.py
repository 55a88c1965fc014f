"""Reading a program that was lowered for CUDA, for what would stall a GPU."""

from collections import defaultdict

import equinox as eqx
import jax
import numpy as np
from jax.extend.mlir import ir
from jax.interpreters import mlir

# The operations by which a loop's test can come from its counter and its bound.
_ARITHMETIC = {
    f"stablehlo.{name}"
    for names in (
        ("compare", "and", "or", "not", "select", "add", "subtract", "minimum", "maximum"),
        ("convert", "broadcast_in_dim", "reshape"),
    )
    for name in names
}


def for_cuda(fn, *arguments):
    """The StableHLO of every array that `fn` returns. `jax.export` refuses a host callback."""

    def arrays(*leaves):
        result = fn(*jax.tree.unflatten(structure, leaves))
        return jax.tree.leaves(eqx.filter(result, eqx.is_array))

    leaves, structure = jax.tree.flatten(arguments)
    return jax.export.export(jax.jit(arrays), platforms=["cuda"])(*leaves).mlir_module()


def _operations(parent):
    for region in parent.regions:
        for block in region:
            for view in block:
                yield view.operation
                yield from _operations(view.operation)


def _returned(region):
    operations = region.blocks[0].operations
    return operations[len(operations) - 1].operands


def _sources(operations):
    """For each value, those that it is a copy or a simple function of.

    Each comes with the call that the step enters, and the call that it leaves, if any.
    """
    sources = defaultdict(list)
    functions = {
        op.attributes["sym_name"].value: op.regions[0]
        for op in operations
        if op.name == "func.func"
    }

    def link(values, origins, enters=None, leaves=None):
        for value, origin in zip(values, origins, strict=True):
            sources[value].append((origin, enters, leaves))

    for place, op in enumerate(operations):
        if op.name == "func.call":
            callee = functions[op.attributes["callee"].value]
            link(callee.blocks[0].arguments, op.operands, leaves=place)
            link(op.results, _returned(callee), enters=place)
        elif op.name == "stablehlo.while":
            for region in op.regions:
                link(region.blocks[0].arguments, op.operands)
        elif op.name in _ARITHMETIC or (
            op.name == "stablehlo.reduce" and str(op.results[0].type.element_type) == "i1"
        ):
            link([op.results[0]] * len(op.operands), op.operands)
    return sources


def loop_bounds(text):
    """The integer constants on which the test of any loop depends, its first count included."""
    with mlir.make_ir_context():
        module = ir.Module.parse(text)
        operations = list(_operations(module.operation))
        sources = _sources(operations)
        loops = [op for op in operations if op.name == "stablehlo.while"]
        waiting, seen = [(_returned(op.regions[0])[0], ()) for op in loops], set()
        while waiting:
            value, calls = item = waiting.pop()
            if item in seen or not isinstance(value.type.element_type, ir.IntegerType):
                continue
            seen.add(item)
            for origin, enters, leaves in sources[value]:
                if leaves is None:
                    waiting.append((origin, calls if enters is None else (*calls, enters)))
                elif calls[-1:] in ((), (leaves,)):  # A helper is left where it was entered.
                    waiting.append((origin, calls[:-1]))
        reached = {value for value, _ in seen}
        return {
            int(np.max(np.array(op.attributes["value"])))
            for op in operations
            if op.name == "stablehlo.constant" and op.results[0] in reached
        }


def walks(text, num_particles):
    """The bounds of loops that take these particles 16 at a time, or fewer."""
    return {bound for bound in loop_bounds(text) if bound >= num_particles // 16}
