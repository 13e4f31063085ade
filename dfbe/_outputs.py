"""The arrays that a call returns: which kinds, of what type, and where they go."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dfbe import _checks
from dfbe._checks import Array
from dfbe._settings import Settings

KINDS = ("symbols", "indices", "bits", "soft", "sinr", "llr")  # in the order that the binding takes


class Outputs:
    """The checked `output` argument."""

    def __init__(self, output: str | Sequence[str], settings: Settings) -> None:
        self.single = isinstance(output, str)
        if not isinstance(output, (str, tuple, list)):
            raise TypeError(f"output must be a name or a tuple of names, got {output!r:.60}")
        names = [output] if self.single else output
        self.names = tuple(_checks.choice("output", name, KINDS) for name in names)
        if not self.names or len(set(self.names)) < len(self.names):
            raise ValueError(f"output must name one or more kinds, each once, got {output!r}")
        dtypes: dict[str, np.dtype[Any]] = {
            "indices": np.dtype(np.int32),
            "bits": np.dtype(np.uint8),
            "sinr": settings.real_dtype,
            "llr": settings.real_dtype,
        }
        # For each name: its place in KINDS, its type and its values per symbol.
        self.layout = tuple(
            (
                KINDS.index(name),
                dtypes.get(name, settings.dtype),
                settings.constellation.bits_per_symbol if name in ("bits", "llr") else 1,
            )
            for name in self.names
        )

    def allocate(self, symbols: int, batch: tuple[int, ...]) -> list[Array]:
        return [np.empty((*batch, symbols * width), dtype) for _, dtype, width in self.layout]

    def views(self, out: Any, symbols: int) -> list[Array]:
        """Return the part of each array of `out` that `symbols` symbols fill."""
        arrays = [out] if self.single else out
        if not isinstance(arrays, (tuple, list)) or len(arrays) != len(self.names):
            raise TypeError(f"out must be a tuple with one array for each of {self.names}")
        views: list[Array] = []
        for array, name, (_, dtype, width) in zip(arrays, self.names, self.layout, strict=True):
            if not isinstance(array, np.ndarray) or array.dtype != dtype:
                got = array.dtype if isinstance(array, np.ndarray) else type(array).__name__
                raise TypeError(f"out must be an array of {dtype} for {name}, got {got}")
            if array.ndim != 1 or len(array) < symbols * width:
                raise ValueError(
                    f"out must be 1-D with room for the {symbols * width} values of {name} that "
                    f"this call gives, got shape {array.shape}"
                )
            if not array.flags.writeable:
                raise ValueError("out must be writable, got a read-only array")
            view = array[: symbols * width]
            if any(np.shares_memory(view, other) for other in views):
                raise ValueError("the arrays of out must not overlap")
            views.append(view)
        return views

    def result(self, arrays: Sequence[Array]) -> Any:
        return arrays[0] if self.single else tuple(arrays)
