"""Packages that the base install leaves out."""

import importlib
import importlib.util
from types import ModuleType


def imported(module: str, user: str, extra: str) -> ModuleType:
    """The module, or an error that names the extra that brings it."""
    package = module.partition(".")[0]
    if importlib.util.find_spec(package) is None:
        raise ImportError(
            f"{user} needs {package}, which comes with the extra motes[{extra}]. Install it: "
            f"pip install {package}"
        )
    return importlib.import_module(module)
