"""Optional dependencies, imported on first use."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with the extra qnjax[{extra}]. In a checkout of "
            f'qnjax run `pip install ".[{extra}]"`, or anywhere `pip install {package}`.'
        ) from error
