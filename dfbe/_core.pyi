from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Arrays: TypeAlias = tuple[NDArray[Any], ...]

MAX_CHANNEL_LENGTH: int
MAX_WINDOW: int
MAX_SURVIVORS: int
MAX_BRANCHES: int
TAPS: int
NOISE_VAR: int
KNOWN: int

class RangeError(ValueError): ...

def methods() -> tuple[str, ...]: ...
def available_isas() -> tuple[str, ...]: ...
def default_isa() -> str: ...

class Config:
    def __init__(
        self,
        points: bytes,
        channel_length: int,
        method: str,
        window: int,
        survivors: int,
        branches: int,
        dtype: np.dtype[Any],
        layout: tuple[tuple[int, np.dtype[Any], int], ...],
    ) -> None: ...
    def equalize(
        self,
        frames: int,
        count: int,
        inputs: tuple[NDArray[Any] | None, ...],
        per_sample: int,
        per_frame: int,
        guard: bool,
        symbols: int,
        out: _Arrays,
    ) -> None: ...

class Stream:
    def __init__(self, config: Config) -> None: ...
    def process_count(self, count: int) -> int: ...
    def process(
        self, block: object, taps: object, noise_var: object, known: object, out: _Arrays | None
    ) -> _Arrays | None: ...
    def flush(self, guard: bool) -> _Arrays: ...
    def reset(self) -> None: ...
    def latency(self) -> int: ...
    def taps(self) -> bytes | None: ...
    def noise_var(self) -> bytes | None: ...
    def save(self) -> bytes: ...
    def load(self, state: bytes) -> None: ...

class Fit:
    noise: NDArray[np.float64]  # (branches,)
    power: NDArray[np.float64]  # (branches, L)
    strength: NDArray[np.float64]  # (2, L)
    local_power: NDArray[np.float32]  # (rows, branches, L), as are the taps
    taps: NDArray[np.complex64]
    residual: NDArray[np.complex128]  # (rows, branches), as are the weights
    weight: NDArray[np.float64]
    detector_samples: NDArray[np.complex64]
    detector_taps: NDArray[np.complex64]
    detector_noise: NDArray[np.float32]
    evidence: float
    freedom: float
    turn_step: float
    rotation: float
    outside: tuple[float, float]
    def __init__(
        self,
        samples: NDArray[np.complex128],
        first: int,
        end: int,
        symbols: _Arrays,
        margin: int,
        basis: NDArray[np.float64],
        size: int,
        spacing: int,
        window: int,
        turn: float,
        turn_doubt: float,
        pooling: float,
        noise: NDArray[np.float64],
        power: NDArray[np.float64],
        local_power: NDArray[np.float32] | None,
    ) -> None: ...
    def probe(self, reach: int, coherent: int) -> NDArray[np.float64]: ...

def believe(
    symbols: _Arrays,
    margin: int,
    known: NDArray[np.complex64],
    indices: NDArray[np.int32],
    soft: NDArray[np.complex64],
    sinr: NDArray[np.float32],
    points: NDArray[np.complex128],
) -> float: ...
