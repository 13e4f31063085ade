"""The receiver: from samples to bursts, with no channel given."""

from __future__ import annotations

import math
import threading
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks, _core
from dfbe._burst import Burst
from dfbe._demodulator import MAX_LENGTH, MAX_MARGIN, Demodulator, max_drift
from dfbe._frame import Frame
from dfbe._receiver.plan import Options, Plan
from dfbe._receiver.resampled import PHASES, ResampledStream, relocate
from dfbe._receiver.stream import Stream
from dfbe._resampler import Resampler

_STATE_VERSION = 2
MAX_DOPPLER = _core.MAX_DOPPLER
MAX_CFO = 0.25


class TruncatedFrameWarning(UserWarning):
    """A stream ended inside a frame, for which no burst is returned.

    Attributes
    ----------
    start
        The sample index of that frame's first symbol.
    """

    def __init__(self, start: int) -> None:
        super().__init__(start)
        self.start = start

    def __str__(self) -> str:
        return f"the frame that starts at sample {self.start} is cut off by the end of the stream"


class Receiver:
    """Find frames in a stream of samples, learn their channels and equalize them.

    The samples may have any scale, and how they are cut into blocks never changes one bit of the
    bursts. A block that is refused leaves the stream as it was. Calls from several threads on one
    object take turns.

    Parameters
    ----------
    frame
        The layout of the frames to look for.
    sps
        Samples per symbol: 1, or any real number from 1.5 to 64. Unless it is whole, with
        ``sps * branches`` at most 16, the samples are filtered and resampled to 2 a symbol. A
        burst's positions count the samples as they were given.
    channel_length
        The channel's span in symbols, up to 64. None finds up to 40 from each frame.
    doppler
        An upper bound on the Doppler shift in cycles per symbol, up to 0.05. The shift itself is
        found from each frame, so this is never needed. 0 means a steady channel.
    max_cfo
        The largest carrier offset in cycles per symbol, up to 0.25.
    method
        As for `Equalizer`.
    branches
        Antennas. Above 1, samples end in an axis this long. Up to 16 at ``sps=1``, and else 8.

    Examples
    --------
    >>> from dfbe import sequences
    >>> frame = Frame.with_preamble(sequences.m_sequence(63), 4, "qpsk")
    >>> sent = np.pad(frame.modulate([0, 1, 1, 1, 0, 0, 1, 0]), 100)
    >>> rx = Receiver(frame)
    >>> [burst] = rx.process(np.convolve(sent, [1j, 0.4])) + rx.flush()
    >>> burst.start, burst.bits.tolist()
    (100, [0, 1, 1, 1, 0, 0, 1, 0])
    """

    def __init__(
        self,
        frame: Frame,
        *,
        sps: float = 1,
        channel_length: int | None = None,
        doppler: float | None = None,
        max_cfo: float = 0.01,
        method: str = "beam",
        branches: int = 1,
    ) -> None:
        if not isinstance(frame, Frame):
            raise TypeError(f"frame must be a dfbe.Frame, got {frame!r:.60}")
        if not np.nan_to_num(frame.known).any():
            raise ValueError(
                f"frame must have known symbols other than 0 to learn a channel from, got {frame!r}"
            )
        sps = _checks.samples_per_symbol(sps)
        branches = _checks.integer("branches", branches, 1, _core.MAX_BRANCHES)
        is_direct = sps.is_integer() and sps * branches <= _core.MAX_BRANCHES
        phases = int(sps) if is_direct else PHASES
        if phases * branches > _core.MAX_BRANCHES:
            raise ValueError(
                f"branches must be at most {_core.MAX_BRANCHES // PHASES} when sps is above 1, got "
                f"{branches}: leave out the weakest antennas, or decimate to sps=1"
            )
        self._sps = phases if is_direct else sps
        # It is never run, and each stream takes a copy.
        self._resampler = None if is_direct else Resampler.to_two_per_symbol(sps, branches)
        if channel_length is not None:
            channel_length = _checks.integer("channel_length", channel_length, 1, MAX_LENGTH)
        if doppler is not None:
            doppler = _checks.cycles_per_symbol("doppler", doppler, MAX_DOPPLER)
        max_cfo = _checks.cycles_per_symbol("max_cfo", max_cfo, MAX_CFO)
        method = _checks.choice("method", method, _core.methods())
        self._options = Options(frame, phases, channel_length, doppler, max_cfo, method, branches)
        self._demodulator = Demodulator(**self._options._asdict())
        self._sent = self._options.sent()
        self._lock = threading.Lock()
        # Built by the first block, since `demodulate` needs neither.
        self._plan: Plan | None = None
        self._stream: Stream | ResampledStream | None = None

    def process(self, block: ArrayLike) -> list[Burst]:
        """Take a block of any length, and return the bursts that it completes, in order.

        `block` has shape ``(n,)``, or ``(n, branches)``. A burst's `start` counts from the first
        sample of the stream.
        """
        return self._process("block", block)

    def flush(self) -> list[Burst]:
        """End the stream and return its last bursts. The next block starts a new stream.

        A frame that the end cuts off gives a `TruncatedFrameWarning` and no burst.
        """
        return self._flush()

    def reset(self) -> None:
        """Drop the stream and return to the state just after construction."""
        with self._lock:
            self._stream = None

    def demodulate(self, samples: ArrayLike) -> Burst:
        """Return the burst in `samples`, which hold one frame and up to 64 symbols on each side.

        The channel's tail may be missing. There is always a burst, even from noise, and the stream
        is not touched. The frame may be 0.15% longer or shorter than `sps` says.
        """
        array = _checks.samples("samples", samples, self._options.branches)
        sps, count = self._sps, len(self._options.frame)
        shortest = self._sent - max_drift(self._sent)
        longest = count + max_drift(count) + 2 * MAX_MARGIN + MAX_LENGTH
        least, most = math.floor(shortest * sps), math.ceil(longest * sps)
        if not least <= len(array) <= most:
            hint = ": use receive() to search a recording" if len(array) > most else ""
            raise ValueError(
                f"samples must hold one frame, which at sps={sps} is {least} to {most} of them, "
                f"got {len(array)}{hint}"
            )
        if self._resampler:
            resampler = self._resampler.copy()
            array = np.concatenate([resampler.process(array), resampler.flush()])
        last = len(array) + (self._options.precursors() + 1 - shortest) * self._options.sps - 1
        burst = self._demodulator.run(array, 0, last)
        return relocate(burst, self._resampler) if self._resampler else burst

    def copy(self) -> Receiver:
        """Return an independent receiver that continues exactly as this one would."""
        twin = type(self).__new__(type(self))
        with self._lock:
            vars(twin).update(vars(self), _lock=threading.Lock())
            twin._stream = self._stream and self._stream.copy()
        return twin

    def _process(self, name: str, block: ArrayLike) -> list[Burst]:
        array = _checks.samples(name, block, self._options.branches)
        with self._lock:
            return self._open().process(array)

    def _flush(self) -> list[Burst]:
        with self._lock:
            if self._stream is None:
                return []
            # On a copy, since a filter may turn the warning into an error.
            bursts, truncated = self._stream.copy(to_finish=True).finish()
            for start in truncated:
                warnings.warn(TruncatedFrameWarning(start), stacklevel=3)
            self._stream = None
        return bursts

    def _finish(self) -> tuple[list[Burst], list[int]]:
        """Do as `flush`, but return the starts of the frames that are cut off."""
        with self._lock:
            stream, self._stream = self._stream, None
            return stream.finish() if stream else ([], [])

    def _open(self) -> Stream | ResampledStream:
        if self._stream is None:
            self._plan = self._plan or Plan(self._options)
            self._stream = Stream(self._options, self._plan, self._demodulator)
            if self._resampler:
                self._stream = ResampledStream(self._resampler.copy(), self._stream)
        return self._stream

    def __repr__(self) -> str:
        options = self._options
        return f"<Receiver {options.method!r} for {options.frame!r}, sps={self._sps:g}>"

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            stream = self._stream and self._stream.save()
        arguments = {**self._options._asdict(), "sps": self._sps}
        return {"version": _STATE_VERSION, "arguments": arguments, "stream": stream}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _checks.state_version("Receiver", state, _STATE_VERSION)
        Receiver.__init__(self, **state["arguments"])
        if state["stream"]:
            self._open().load(state["stream"])


def receive(
    samples: ArrayLike,
    frame: Frame,
    *,
    sps: float = 1,
    channel_length: int | None = None,
    doppler: float | None = None,
    max_cfo: float = 0.01,
    method: str = "beam",
    branches: int = 1,
) -> list[Burst]:
    """Return the bursts in a whole recording, in order. The arguments are those of `Receiver`.

    A frame that the end of the recording cuts off gives a `TruncatedFrameWarning` and no burst.
    """
    receiver = Receiver(
        frame,
        sps=sps,
        channel_length=channel_length,
        doppler=doppler,
        max_cfo=max_cfo,
        method=method,
        branches=branches,
    )
    return receiver._process("samples", samples) + receiver._flush()
