"""Optional packages, imported when they are first needed."""

from __future__ import annotations

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an ImportError that says how to install dfbe's `extra`.

    Examples
    --------
    >>> import_extra("json", "plot").__name__
    'json'
    """
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if (error.name or package).partition(".")[0] != package:
            raise  # The package is there but broken, and its own error says how.
        raise ImportError(
            f'this needs {package}, which is not installed: pip install "dfbe[{extra}]"',
            name=package,
        ) from error
