"""What users' programs may rely on, as text. `python -m tests.interface` prints it."""

import dataclasses
import inspect
import re
from pathlib import Path

import motes
from motes.core.results import Result
from motes.filters.filtering import FilterState

# The methods of any other exported class are internal, but for a distribution's two.
METHODS = {
    motes.Model: ["initial", "transition", "observation"],
    motes.FeynmanKac: [
        *("initial", "transition", "proposal"),
        *("log_potential", "initial_log_potential", "stopped"),
    ],
    motes.Data: ["from_frame", "stack"],
    motes.Panel: ["from_frame", "series", "expand", "select"],
    motes.distributions.Normal: ["sample", "log_prob"],
    motes.resamplers.Systematic: ["__call__"],
}
CLOUD = ("particles", "log_weights")
_INTERNAL = ("of", "labelled", "blank", "written", "part")


def exported(module=motes):
    for name in module.__all__:
        value = getattr(module, name)
        yield from (
            exported(value) if inspect.ismodule(value) else [(f"{module.__name__}.{name}", value)]
        )


def _signature(fn):
    if isinstance(fn, type) and issubclass(fn, BaseException):
        return f": {fn.__base__.__name__}"
    signature = inspect.signature(fn.__init__ if isinstance(fn, type) else fn)
    bare = [
        one.replace(annotation=one.empty)
        for one in signature.parameters.values()
        if one.name != "self"
    ]
    # Python 3.15 prints the dataclasses' sentinel by its name.
    return re.sub(r"<[^>]*>|\bMISSING\b", "...", str(inspect.Signature(bare)))


def extension_members(name):
    """The public members of a class of `motes.extend`, which are those that the reference lists."""
    reference = (Path(__file__).parents[1] / "docs/reference.md").read_text()
    return re.search(rf"{name}\n.*?members: \[(.*?)\]", reference)[1].split(", ")


def _member(cls, name):
    """A method's arguments, or the place of a field in a tuple."""
    if name in getattr(cls, "_fields", ()):
        return f" at {cls._fields.index(name)}"
    member = None if name in getattr(cls, "__dataclass_fields__", ()) else getattr(cls, name)
    return _signature(member) if inspect.isroutine(member) else ""


def _results(base=Result):
    for cls in base.__subclasses__():
        yield from [cls] if dataclasses.is_dataclass(cls) and cls.__name__[0] != "_" else []
        yield from _results(cls)


def lines():
    found = []
    for name, value in exported():
        if name.startswith("motes.extend.") and isinstance(value, type):
            found += [f"{name}.{one}{_member(value, one)}" for one in extension_members(name)]
            continue
        found.append(name + _signature(value))
        found += [
            f"{name}.{one}{_signature(getattr(value, one))}" for one in METHODS.get(value, ())
        ]
    for cls in sorted(_results(), key=lambda cls: cls.__name__):
        for name in sorted({field.name for field in dataclasses.fields(cls)} | set(dir(cls))):
            if not name.startswith("_") and name not in _INTERNAL:
                member = getattr(cls, name, None)
                arguments = _signature(member) if inspect.isroutine(member) else ""
                found.append(f"result {cls.__name__}.{name}{arguments}")
    return found + [f"FilterState.{name}" for name in vars(FilterState) if name in CLOUD]


if __name__ == "__main__":
    print(*lines(), sep="\n")
