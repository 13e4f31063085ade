from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Arrays: TypeAlias = tuple[NDArray[Any], ...]

MAX_CHANNEL_LENGTH: int
MAX_WINDOW: int
MAX_SURVIVORS: int
MAX_BRANCHES: int
MAX_DOPPLER: float
TAPS: int
NOISE_VAR: int
KNOWN: int

class RangeError(ValueError): ...

def methods() -> tuple[str, ...]: ...
def available_isas() -> tuple[str, ...]: ...
def default_isa() -> str: ...

class Team:
    def __init__(self, threads: int) -> None: ...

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
        training: bytes | None = None,
        pilots: bytes | None = None,
        doppler: float = 0,
        sps: float = 1,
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
        team: Team,
    ) -> None: ...

class Stream:
    def __init__(self, config: Config, single: bool) -> None: ...
    def process_count(self, count: int) -> int: ...
    def process(
        self,
        block: object,
        taps: object,
        noise_var: object,
        known: object,
        out: object,
        expected: int = -1,
        /,
    ) -> NDArray[Any] | _Arrays | Literal[False] | None: ...
    def flush(self, guard: bool) -> NDArray[Any] | _Arrays: ...
    def latency(self) -> int: ...
    def taps(self) -> bytes | None: ...
    def noise_var(self) -> bytes | None: ...
    def estimates(self) -> tuple[bool, float, float, float]: ...
    def save(self) -> bytes: ...
    def load(self, state: bytes) -> None: ...

COLOUR_ORDER: int
MAX_BURST_TAPS: int

_Channel: TypeAlias = tuple[NDArray[np.complex64], int, int, float, float, float, bool]

class BurstPlan:
    def __init__(
        self,
        config: Config,
        sps: int,
        max_cfo: float,
        doppler: float,
        slack: int,
        known: NDArray[np.complex64],
        scrambler: NDArray[np.complex64] | None,
        data_before: NDArray[np.int32],
        data_count: int,
    ) -> None: ...
    def demodulate(
        self, samples: NDArray[Any], spans: Sequence[tuple[int, int]]
    ) -> tuple[_Arrays, list[_Channel]]: ...

def find_disturbance(
    samples: NDArray[np.complex128], sps: int, keeps_clicks: bool
) -> NDArray[np.complex128] | None: ...
def measure_colour(
    values: NDArray[np.complex64], past: NDArray[np.int32], counts: NDArray[np.int32]
) -> NDArray[np.float64]: ...

TAP_BLOCK: int

def design_lowpass(
    cutoff: float, reach: float, taper: float, phases: int
) -> NDArray[np.float32]: ...

class Polyphase:
    def __init__(self, weights: NDArray[Any]) -> None: ...
    @property
    def taps(self) -> int: ...
    def resample(
        self, samples: NDArray[Any], offset: float, spacing: float, count: int
    ) -> NDArray[Any]: ...
