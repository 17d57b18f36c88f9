"""Optional dependencies, imported when first used."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or say which extra of this package brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs the package {package}, which is part of dolfin-l0's extra '{extra}'. "
            f"Install it with pip or conda. ({error})"
        ) from None
