"""What this installation is and which kernels it runs."""

from __future__ import annotations

from typing import Any

from dfbe import _core

__version__ = "0.1.0"


def get_config() -> dict[str, Any]:
    """Return the ``"version"``, the ``"isa"`` in use, and the ``"available"`` ones.

    The instruction set is the fastest available, unless the environment variable ``DFBE_ISA``
    names one. A name that this machine cannot run is a ValueError.
    """
    return {
        "version": __version__,
        "isa": _core.default_isa(),
        "available": _core.available_isas(),
    }


def show_config() -> None:
    """Print the version and the instruction set in use."""
    config = get_config()
    print(f"dfbe {config['version']}")
    print(f"instruction set: {config['isa']}")
    print(f"available here: {', '.join(config['available'])}")
