"""From LLVM's text to machine code in this process, for as long as XLA may call it.

One handler serves every program, and finds it in a table by a digest of its text. So a call does
not depend on an address, and JAX's persistent cache can keep the executable around it.
"""

import ctypes
import functools
import hashlib
import itertools
import re
import threading
import weakref
from importlib import resources
from typing import Any, NamedTuple

import jax

from motes.native import machine
from motes.native.graph import UnsupportedError

HANDLER = "motes_native"

_CAPACITY = 16384
_VACATED = 1
_SHARED = ("motes_share", "motes_sort")


class _Row(ctypes.Structure):
    _fields_ = (("digest", ctypes.c_int64), ("entry", ctypes.c_void_p), ("users", ctypes.c_int64))


class _TypeInfo(ctypes.Structure):
    _fields_ = (("size", ctypes.c_size_t), ("more", ctypes.c_void_p), ("deleter", ctypes.c_void_p))


class Lease:
    """While this lives, its program stays loaded. So it does while an executable uses it."""

    def __init__(self, digest: int) -> None:
        self.digest = digest


class _Loaded(NamedTuple):
    library: Any
    row: _Row


class _Runtime(NamedTuple):
    library: Any
    table: Any
    cores: ctypes.c_int64
    type_info: _TypeInfo


_lock, _numbers = threading.RLock(), itertools.count()
_loaded: dict[int, _Loaded] = {}
_leases: "weakref.WeakValueDictionary[int, Lease]" = weakref.WeakValueDictionary()


def _target(processor: machine.Processor) -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_default_triple().create_target_machine(
        processor.name, processor.features, opt=2, reloc="pic", codemodel="small"
    )


@functools.cache
def _linker() -> Any:
    from llvmlite import binding

    return binding.create_lljit_compiler(
        _target(machine.host()), use_jit_link=True, suppress_errors=True
    )


def _library(text: str, processor: machine.Processor, given: dict[str, int]) -> Any:
    """The module in memory, as a map from its names that begin with `motes_` to their addresses."""
    from llvmlite import binding

    # The graph has already shared, folded and hoisted, so LLVM only selects instructions.
    with (
        binding.create_context() as context,
        _target(processor) as target,
        binding.parse_assembly(text, context) as module,
    ):
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        code = target.emit_object(module)
    builder = binding.JITLibraryBuilder().add_object_img(code).add_current_process()
    for name, address in given.items():
        builder.import_symbol(name, address)
    for name in set(re.findall(r"@(motes_\w+)", text)).difference(given):
        builder.export_symbol(name)
    try:
        return builder.link(_linker(), f"library{next(_numbers)}")
    except RuntimeError as error:  # The system may lack a function, or forbid new code.
        raise UnsupportedError(f"a failure to load machine code: {error}") from error


def _capsule(address: int) -> Any:
    return jax.ffi.pycapsule(ctypes.c_void_p(address))


@functools.cache
def _runtime() -> _Runtime:
    text = (resources.files("motes.native") / "runtime.ll").read_text()
    library = _library(text, machine.host(), {})
    address = library.__getitem__
    info = _TypeInfo(ctypes.sizeof(_TypeInfo), None, address("motes_release"))
    state = {"type_id": address("motes_state_type"), "type_info": ctypes.addressof(info)}
    registration: Any = {name: _capsule(place) for name, place in state.items()}
    jax.ffi.register_ffi_type(HANDLER, registration, platform="cpu")
    stages = dict.fromkeys(("instantiate", "execute"), _capsule(address("motes_handle")))
    jax.ffi.register_ffi_target(HANDLER, stages, platform="cpu")
    table = (_Row * _CAPACITY).from_address(address("motes_programs"))
    runtime = _Runtime(library, table, ctypes.c_int64.from_address(address("motes_cores")), info)
    runtime.cores.value = machine.count_of_cores()
    # XLA may destroy an executable, or still be running one, after Python has cleared its modules.
    for held in (runtime, _loaded, _linker()):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(held))
    return runtime


def _unload_idle() -> None:
    for digest, (library, row) in list(_loaded.items()):
        if digest not in _leases and not row.users:
            row.digest = _VACATED
            del _loaded[digest]
            library.close()


def count_of_programs() -> int:
    with _lock:
        _unload_idle()
        return len(_loaded)


def use_cores(count: int) -> None:
    with _lock:
        _runtime().cores.value = count


def load(text: str, processor: machine.Processor) -> Lease:
    """Compile a module, unless that is already done."""
    digest = hashlib.blake2b(f"{processor}{text}".encode(), digest_size=8).digest()
    digest = int.from_bytes(digest) >> 2 | 1 << 62
    with _lock:
        table, lease = _runtime().table, _leases.setdefault(digest, Lease(digest))
        _unload_idle()
        if digest not in _loaded:
            if len(_loaded) == _CAPACITY - 1:
                raise UnsupportedError(f"more than {_CAPACITY:,} compiled programs")
            library = _library(
                text, processor, {name: _runtime().library[name] for name in _SHARED}
            )
            row = next(row for row in table if row.digest in (0, _VACATED))
            row.entry = library["motes_main"]
            row.digest, _loaded[digest] = digest, _Loaded(library, row)
        return lease
