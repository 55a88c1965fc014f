"""Which parameters move a jump in which parts of a model's laws."""

import functools
import re
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from motes.core.model import Model
from motes.core.timeline import Timeline
from motes.gradients.jumps.probe import Evidence, Probe
from motes.gradients.jumps.switches import Address, Switch, find_switches
from motes.gradients.jumps.traced import Part, TracedLaws, trace_laws
from motes.runtime import fingerprints
from motes.runtime.tracing import is_traced

# A fit traces one model several times, and each probe would cost a compilation.
_evidence_cache: dict[Hashable, Evidence | None] = {}
_CACHE_SIZE = 64


class Jump(NamedTuple):
    """A jump that a gradient would miss."""

    names: frozenset[Hashable]
    """The parameters that move it."""
    cause: str
    method: str
    """The model's method in which it lies."""
    is_direct: bool
    """Whether the parameters would move it even if the states were held fixed."""
    is_proven: bool
    """False if the numerical test could not tell it from a kink."""


class JumpSearch:
    """A search of one model, which traces and probes only when a question needs that."""

    def __init__(
        self, free: tuple[Model, Timeline], rest: tuple[Model, Timeline], names: frozenset[str]
    ) -> None:
        self._free, self._rest, self._names = free, rest, names

    @functools.cached_property
    def _traced(self) -> TracedLaws:
        return trace_laws(eqx.combine(self._free, self._rest), self._free, self._names)

    @functools.cached_property
    def _switches(self) -> tuple[dict[Address, Switch], list[frozenset[Any]]]:
        """The switches by address, and the crossings that each output depends on."""
        return find_switches(
            self._traced.closed.jaxpr, [spec.label for spec in self._traced.inputs]
        )

    @functools.cached_property
    def _identity(self) -> Hashable:
        """A cache key, which two searches share if the numerical test gives the same in both."""
        closed, inputs, outputs = self._traced
        # Switches are known by their places in the text, which also shows addresses in memory.
        text = re.sub(r" at 0x\w+", "", str(closed.jaxpr))
        return hash(text), fingerprints.of_program(closed), tuple(inputs), tuple(outputs)

    def _in_doubt(self, *, draws: bool) -> tuple[Address, ...]:
        """The switches that need the numerical test, and affect a density or any `draws`."""
        switches, crossings = self._switches
        pairs = zip(self._traced.outputs, crossings, strict=True)
        reaching = {
            x
            for part, of_output in pairs
            if draws or part.aspect == "density"
            for x, _ in of_output
        }
        return tuple(sorted(address for address in reaching if not switches[address].is_certain))

    def _evidence(self, addresses: tuple[Address, ...], *, draws: bool) -> Evidence | None:
        """The result of the numerical test, or None if the laws cannot be run on their own."""
        if is_traced(self._traced.closed.consts):
            return None
        key = (self._identity, addresses, draws)
        if key not in _evidence_cache:
            if len(_evidence_cache) >= _CACHE_SIZE:
                _evidence_cache.clear()
            no_mesh = jax.sharding.AbstractMesh((), ())
            try:
                with jax.sharding.use_abstract_mesh(no_mesh), np.errstate(all="ignore"):
                    _evidence_cache[key] = Probe(self._traced, addresses, draws=draws).evidence()
            except (AttributeError, TypeError, ValueError, RuntimeError):
                _evidence_cache[key] = None
        return _evidence_cache[key]

    def _tested(self, address: Address, outputs: list[int], *, draws: bool) -> bool | None:
        """Whether the numerical test finds a jump in these outputs, or None if it cannot tell."""
        switch, addresses = self._switches[0][address], self._in_doubt(draws=draws)
        if (evidence := self._evidence(addresses, draws=draws)) is not None:
            changes, is_tested, jumps = (rows[addresses.index(address)] for rows in evidence)
            if jumps[outputs].any():
                return True
            if is_tested[outputs].any() or (switch.is_guard and not changes):
                return False
        return False if switch.has_rule else None

    def _jumps_at(self, address: Address, outputs: list[int]) -> bool | None:
        """Whether any of these outputs jumps at a switch, or None if that cannot be told."""
        switch = self._switches[0][address]
        if switch.is_certain:
            return True
        if all(self._traced.outputs[output].aspect == "density" for output in outputs):
            verdict = self._tested(address, outputs, draws=False)
            # Only the draws can show that the state never takes the value that a guard tests for.
            if verdict is False or not switch.is_guard:
                return verdict
        return self._tested(address, outputs, draws=True)

    def switches_on_state(self, parts: Collection[Part]) -> bool:
        """Whether the state moves any switch in these parts, be it a jump or a kink."""
        pairs = zip(self._traced.outputs, self._switches[1], strict=True)
        labels = (label for part, crossings in pairs if part in parts for _, label in crossings)
        return any(isinstance(label, int) for label in labels)

    def moved(
        self, parts: Collection[Part], movers: Callable[[int], frozenset[Hashable]]
    ) -> list[Jump]:
        """The jumps in these parts, given the names that move each leaf of the state."""
        if not self._names:
            return []
        switches, crossings = self._switches
        suspects: dict[tuple[Address, str], tuple[list[int], set[Hashable]]] = {}
        for output, part in enumerate(self._traced.outputs):
            for address, label in crossings[output] if part in parts else ():
                outputs, labels = suspects.setdefault((address, part.method), ([], set()))
                outputs.append(output)
                labels.add(label)
        jumps = []
        for (address, method), (outputs, labels) in sorted(suspects.items()):
            direct = self._names.intersection(labels)
            carried = (movers(label) for label in labels if isinstance(label, int))
            names = self._names & frozenset().union(direct, *carried)
            if names and (verdict := self._jumps_at(address, outputs)) is not False:
                cause = switches[address].cause
                jumps.append(Jump(names, cause, method, bool(direct), verdict is True))
        return jumps
