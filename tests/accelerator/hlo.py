"""Reading a program that XLA has compiled for a GPU: its loops, kernels, products and scatters.

The host launches every kernel, and runs ahead of the device for as long as it knows what comes
next. It has to wait for a flag from the device at each `conditional`, and at each turn of a `while`
whose length XLA could not work out.
"""

import re
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (\(.*?\)|\S+) ([a-z][a-z\-]*)\(")
_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"),
    *("add-dependency", "opt-barrier", "async-done", "fusion-done", "copy-done"),
}


class Instruction(NamedTuple):
    shape: str
    opcode: str
    line: str

    def callees(self, *attributes):
        pattern = rf"\b(?:{'|'.join(attributes)})=(\{{[^}}]*\}}|%[\w.\-]+)"
        return re.findall(r"%([\w.\-]+)", " ".join(re.findall(pattern, self.line)))


class Loop(NamedTuple):
    """One turn of a loop, or the whole program. The counts leave out the loops within it."""

    turns: int | None
    """None if the length is not known until it runs."""
    kernels: int
    """Kernels and copies, by the longest branches."""
    branches: int
    inner: list["Loop"]

    def loops(self):
        """Every loop within this one, at any depth."""
        return [loop for own in self.inner for loop in (own, *own.loops())]

    def waits(self):
        """How often the host waits in one turn, if each loop of unknown length ends at once."""
        nested = (own.turns * own.waits() if own.turns else 1 for own in self.inner)
        return self.branches + sum(nested)

    def launches(self):
        """The kernels of one turn, with those of its loops of known length."""
        return self.kernels + sum((own.turns or 0) * own.launches() for own in self.inner)


class Program:
    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                body = self.computations[header[2]] = []
                if header[1]:
                    self.entry = header[2]
            elif instruction := _INSTRUCTION.match(line):
                body.append(Instruction(*instruction.groups(), line))

    def _all(self, *opcodes):
        return [one for body in self.computations.values() for one in body if one.opcode in opcodes]

    def loop(self, name=None, turns=1):
        kernels, branches, inner = 0, 0, []
        for one in self.computations[name or self.entry]:
            if one.opcode == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', one.line)
                inner.append(self.loop(*one.callees("body"), int(known[1]) if known else None))
            elif one.opcode in ("conditional", "call"):
                names = ("true_computation", "false_computation", "branch_computations", "to_apply")
                paths = [self.loop(callee) for callee in one.callees(*names)]
                kernels += max(path.kernels for path in paths)
                branches += max(path.branches for path in paths) + (one.opcode == "conditional")
                inner += [loop for path in paths for loop in path.inner]
            else:
                kernels += one.opcode not in _FREE
        return Loop(turns, kernels, branches, inner)

    def rounded_products(self):
        """The float32 matrix products that a GPU is free to take in TF32."""
        library = [one for one in self._all("custom-call") if re.search("cublas|cudnn", one.line)]
        products = [one for one in library if "triangularSolve" not in one.line]
        return [
            one.line
            for one in products + self._all("dot", "convolution")
            if "f32[" in one.shape and not re.search("highest.{1,3}highest", one.line, re.I)
        ]

    def unordered_sums(self):
        """The scatters that add floats in whatever order their threads arrive."""
        return [
            one.line
            for one in self._all("scatter")
            if re.search(r"\b(f\d+|bf16)\[", one.shape)
            and "unique_indices=true" not in one.line
            and any(
                step.opcode in ("add", "subtract", "multiply")
                for step in self.computations[one.callees("to_apply")[0]]
            )
        ]
