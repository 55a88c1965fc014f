"""Print the rows of `motes.storage.format_1` from the code of a release, and their checksum.

git archive 2488072 src | tar -x -C "$RELEASE"
PYTHONPATH="$RELEASE/src" python tests/stored/generate_table.py
"""

import enum
import hashlib
import importlib
import pkgutil
from collections.abc import Mapping

import motes

try:
    from motes.storage.stored_names import declared_fields, name_of
except ModuleNotFoundError:  # In the first release.
    from motes.runtime.stored_names import declared_fields, name_of


def fields_of(cls: type) -> tuple[str, ...] | None:
    """An enum's members come with their values, since files hold those as arrays of codes."""
    if issubclass(cls, enum.Enum):
        return tuple(f"{name}={member.value}" for name, member in cls.__members__.items())
    return declared_fields(cls)


def rows() -> dict[str, str]:
    found = {}
    for module in pkgutil.walk_packages(motes.__path__, "motes."):
        for cls in vars(importlib.import_module(module.name)).values():
            is_defined_here = isinstance(cls, type) and cls.__module__ == module.name
            if is_defined_here and (fields := fields_of(cls)) is not None:
                found[name_of(cls)] = " ".join(fields)
    return found


def checksum(table: Mapping[str, str]) -> str:
    return hashlib.sha256(repr(sorted(table.items())).encode()).hexdigest()[:16]


if __name__ == "__main__":
    table = rows()
    for name, fields in table.items():
        print(f'    "{name}": Row("{fields}"),')
    print(f"# {len(table)} rows, with the checksum {checksum(table)}")
