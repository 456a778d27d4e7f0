"""Optional packages, imported when first needed."""

from importlib import import_module
from typing import Any

from .errors import SparsemargError


def optional(module: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise SparsemargError(f"{purpose} needs {package}; run `pip install {package}`") from None
