"""The layout of a frame: which symbols are known, and how the others carry bits."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dfbe import _checks
from dfbe._constellation import Constellation

_MAX_LENGTH = 1 << 21
_STATE_VERSION = 1


class Frame:
    """A pattern of known symbols and data, shared by a transmitter and a `Receiver`.

    Frames are immutable, and equal if they send the same symbols for the same bits.

    Parameters
    ----------
    known
        One value for each symbol, NaN where it is data. The values need not be constellation
        points, and zeros are guards.
    constellation
        Of the data: a name such as ``"qpsk"``, an array of points or a `Constellation`.
    scrambler
        Data symbol k is sent as ``scrambler[k]`` times its point. Give one value for each symbol
        of the frame, of which those at known symbols are ignored, or one for each data symbol.

    Examples
    --------
    >>> frame = Frame([1, 1, np.nan, np.nan, 0], "bpsk")
    >>> len(frame), frame.data_count, frame.bit_count
    (5, 2, 2)
    >>> frame.modulate([1, 0]).real.tolist()
    [1.0, 1.0, -1.0, 1.0, 0.0]
    """

    __slots__ = ("_constellation", "_data", "_known", "_scrambler")

    def __init__(
        self,
        known: ArrayLike,
        constellation: str | ArrayLike | Constellation,
        scrambler: ArrayLike | None = None,
    ) -> None:
        values = _vector("known", known)
        _checks.require("known", values, ~np.isinf(values), "finite, or NaN for data")
        is_data = np.isnan(values)
        if not is_data.any():
            raise ValueError(
                f"known must be NaN at each data symbol, got no NaN among {len(values)} values"
            )
        values[is_data] = np.nan
        self._known = _frozen(values)
        self._data = np.flatnonzero(is_data)
        self._constellation = Constellation(constellation)
        self._scrambler = None if scrambler is None else _checked_scrambler(scrambler, is_data)

    @classmethod
    def from_parts(
        cls,
        parts: Iterable[int | ArrayLike],
        constellation: str | ArrayLike | Constellation,
        *,
        scrambler: ArrayLike | None = None,
    ) -> Frame:
        """Join `parts` in order: an integer is that many data symbols, and an array is known.

        Examples
        --------
        >>> Frame.from_parts([[1, -1], 2, [1], 1, np.zeros(2)], "qpsk").known.real.tolist()
        [1.0, -1.0, nan, nan, 1.0, nan, 0.0, 0.0]
        """
        if isinstance(parts, str) or not np.iterable(parts):
            raise TypeError(f"parts must be a list of counts and arrays, got {parts!r:.60}")
        pieces, length = [], 0
        for i, part in enumerate(parts):
            name = f"parts[{i}]"
            if _checks.numbers(name, part).ndim:
                pieces.append(_training(name, part))
            else:
                pieces.append(np.full(_checks.integer(name, part, 0, _MAX_LENGTH), np.nan + 0j))
            length += len(pieces[-1])
            _check_length("parts", length)
        if not any(np.isnan(piece).any() for piece in pieces):
            raise ValueError("parts must include a count of data symbols above 0, got none")
        return cls(np.concatenate(pieces), constellation, scrambler)

    @classmethod
    def with_preamble(
        cls,
        preamble: ArrayLike,
        data: int,
        constellation: str | ArrayLike | Constellation,
        *,
        guard: int = 0,
        scrambler: ArrayLike | None = None,
    ) -> Frame:
        """Return `preamble`, then `data` data symbols, then `guard` zeros."""
        pieces = [_training("preamble", preamble), _data(data), _guard(guard)]
        _check_length("preamble, data and guard", sum(map(len, pieces)))
        return cls(np.concatenate(pieces), constellation, scrambler)

    @classmethod
    def with_midamble(
        cls,
        midamble: ArrayLike,
        data: int,
        constellation: str | ArrayLike | Constellation,
        *,
        guard: int = 0,
        scrambler: ArrayLike | None = None,
    ) -> Frame:
        """Return `data` data symbols on each side of `midamble`, then `guard` zeros."""
        pieces = [_data(data), _training("midamble", midamble), _data(data), _guard(guard)]
        _check_length("midamble, data and guard", sum(map(len, pieces)))
        return cls(np.concatenate(pieces), constellation, scrambler)

    @classmethod
    def with_probes(
        cls,
        probe: ArrayLike,
        data: int,
        constellation: str | ArrayLike | Constellation,
        *,
        repeats: int,
        preamble: ArrayLike | None = None,
        guard: int = 0,
        scrambler: ArrayLike | None = None,
    ) -> Frame:
        """Return `preamble`, `repeats` times `data` data symbols and `probe`, then `guard` zeros.

        Without a `preamble` the frame opens with `probe`, so that probes surround all its data.

        Examples
        --------
        >>> Frame.with_probes([1, -1], 1, "qpsk", repeats=2).known.real.tolist()
        [1.0, -1.0, nan, 1.0, -1.0, nan, 1.0, -1.0]
        """
        values = _training("probe", probe)
        head = values if preamble is None else _training("preamble", preamble)
        period, tail = np.concatenate([_data(data), values]), _guard(guard)
        repeats = _checks.integer("repeats", repeats, 1)
        length = len(head) + repeats * len(period) + len(tail)
        _check_length("preamble, repeats of data and probe, and guard", length)
        return cls(np.concatenate([head, np.tile(period, repeats), tail]), constellation, scrambler)

    @property
    def known(self) -> NDArray[np.complex128]:
        """The known symbols, NaN at data; read-only."""
        return self._known

    @property
    def constellation(self) -> Constellation:
        """The constellation of the data, before scrambling."""
        return self._constellation

    @property
    def scrambler(self) -> NDArray[np.complex128] | None:
        """None, or a factor for each symbol of the frame, 1 at the known ones; read-only."""
        return self._scrambler

    @property
    def data_count(self) -> int:
        """The number of data symbols."""
        return len(self._data)

    @property
    def bit_count(self) -> int:
        """The number of bits that the data symbols carry."""
        return len(self._data) * self._constellation.bits_per_symbol

    def modulate(self, bits: ArrayLike) -> NDArray[np.complex128]:
        """Map `bits` of shape (..., F * bit_count) to F frames in a row: (..., F * len(frame))."""
        array = np.atleast_1d(_checks.numbers("bits", bits, real=True))
        frames, spare = divmod(array.shape[-1], self.bit_count)
        if spare:
            raise ValueError(
                f"bits must have a multiple of the frame's {self.bit_count} along the last axis, "
                f"got shape {array.shape}"
            )
        batch = array.shape[:-1]
        points = self._constellation.modulate(array).reshape(*batch, frames, self.data_count)
        if self._scrambler is not None:
            points *= self._scrambler[self._data]
        symbols = np.empty((*batch, frames, len(self)), np.complex128)
        symbols[...] = self._known
        symbols[..., self._data] = points
        return symbols.reshape(*batch, frames * len(self))

    def __len__(self) -> int:
        return len(self._known)

    def __repr__(self) -> str:
        return (
            f"<Frame of {len(self)} symbols: {len(self) - self.data_count} known, "
            f"{self.data_count} {'' if self._scrambler is None else 'scrambled '}data "
            f"from {self._constellation!r}>"
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frame):
            return NotImplemented
        mine, theirs = (1 if f._scrambler is None else f._scrambler for f in (self, other))
        return (
            self._constellation == other._constellation
            and np.array_equal(self._known, other._known, equal_nan=True)
            and bool(np.all(mine == theirs))
        )

    def __hash__(self) -> int:
        # Adding zero turns -0.0 into 0.0.
        return hash((self._constellation, (np.nan_to_num(self._known) + 0.0).tobytes()))

    def __getstate__(self) -> dict[str, Any]:
        # Bytes load under any NumPy version, which a pickled array does not.
        known, scrambler = (
            None if array is None else array.astype("<c16").tobytes()
            for array in (self._known, self._scrambler)
        )
        return {
            "version": _STATE_VERSION,
            "known": known,
            "constellation": self._constellation,
            "scrambler": scrambler,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        _checks.state_version("Frame", state, _STATE_VERSION)
        scrambler = state["scrambler"] and np.frombuffer(state["scrambler"], "<c16")
        known = np.frombuffer(state["known"], "<c16")
        Frame.__init__(self, known, state["constellation"], scrambler)


def _frozen(values: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Copy `values` into immutable memory, so that sharing them is safe."""
    return np.frombuffer(values.tobytes(), np.complex128)


def _check_length(name: str, length: int) -> None:
    if length > _MAX_LENGTH:
        raise ValueError(f"{name} must come to at most {_MAX_LENGTH} symbols, got {length}")


def _vector(name: str, value: ArrayLike) -> NDArray[np.complex128]:
    """Return `value` as a new 1-D array."""
    array = _checks.numbers(name, value)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a 1-D array of symbols, got shape {array.shape}")
    _check_length(name, len(array))
    return array.astype(np.complex128)


def _training(name: str, value: ArrayLike) -> NDArray[np.complex128]:
    values = _vector(name, value)
    _checks.require(name, values, np.isfinite(values), "finite")
    return values


def _data(count: int) -> NDArray[np.complex128]:
    return np.full(_checks.integer("data", count, 1, _MAX_LENGTH), np.nan, np.complex128)


def _guard(count: int) -> NDArray[np.complex128]:
    return np.zeros(_checks.integer("guard", count, 0, _MAX_LENGTH), np.complex128)


def _checked_scrambler(scrambler: ArrayLike, is_data: NDArray[np.bool_]) -> NDArray[np.complex128]:
    given = _vector("scrambler", scrambler)
    count = np.count_nonzero(is_data)
    if len(given) not in (len(is_data), count):
        raise ValueError(
            f"scrambler must have a value for each of the frame's {len(is_data)} symbols or of "
            f"its {count} data symbols, got {len(given)}"
        )
    used = is_data if len(given) == len(is_data) else np.ones(count, bool)
    valid = ~used | (np.isfinite(given) & (given != 0))
    _checks.require("scrambler", given, valid, "finite and not zero at a data symbol")
    values = np.ones(len(is_data), np.complex128)
    values[is_data] = given[used]
    return _frozen(values)
