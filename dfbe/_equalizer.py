"""The streaming equalizer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dfbe import _checks, _core
from dfbe._checks import Array
from dfbe._constellation import Constellation
from dfbe._inputs import Inputs, symbol_sequence
from dfbe._outputs import Outputs
from dfbe._settings import Settings, length_of

_STATE_VERSION = 3


class Equalizer:
    """Equalize a stream of samples, block by block.

    The model is ``samples[n] = sum(taps[n, l] * symbols[n - l] for l in range(L)) + noise[n]``,
    with zeros before the first symbol. Output k is symbol k, and how the stream is cut into
    blocks never changes one bit of it. A call that raises leaves the stream as it was. Calls
    release the GIL; those from several threads on one object take turns.

    Parameters
    ----------
    constellation
        A name such as ``"qpsk"``, an array of points or a `Constellation`.
    taps
        The channel to start with: shape ``(L,)``, or ``(branches, L)``.
    channel_length
        L, if the taps come with the blocks instead. With `training` it is an optional upper bound
        on the channel's span; without one, echoes are found up to a quarter of the training's
        length or 64 symbols, whichever is less. A short training still gets 8 taps.
    noise_var
        ``E|noise|**2`` in the samples' units, as a number or one for each branch. It may come
        with the blocks instead.
    training
        The symbols that every stream starts with: at least ``2 L + 2``, of any values. Taps,
        noise and a carrier offset are then learned from them, and tracked from the decisions
        and any `known` symbols. The training comes out like any other known symbols.
    pilots
        With `training`, what follows it and repeats for ever: a value for each symbol, NaN at
        data. Pilots carry the lock through fast fading, and regain it when it is lost.
    sps
        With `training`, the samples per symbol: 1, or any number from 1.5 to 64. Above 1 the
        samples need no filter, the symbol clock is tracked, and output k is still symbol k. The
        training must start within `channel_length` symbols of sample 0.
    doppler
        With `training`, an upper bound on the Doppler shift in cycles per symbol, up to 0.05. The
        shift itself is found from the signal, so this is never needed. 0 means a steady channel.
    method
        ``"beam"`` gives nearly maximum likelihood. ``"aml"`` is the A-ML-DFBE. The baselines
        are ``"dfe"``, ``"zf-dfe"``, ``"lmmse"``, ``"zf"``, ``"bad"`` and ``"mlse"``.
        ``"map"`` (BCJR) and ``"ep"`` (expectation propagation) are made for soft output.
    window
        For beam, the least look-ahead (default 6 L). For aml, Lf, and for the other DFEs, the
        forward taps (default 2 L). For lmmse and zf, the filter's taps (default: the block
        solution). For mlse and map, the least decision depth in a stream (default 12 L), and
        for ep, the look-ahead in a stream (default 8 L).
    survivors
        The most paths that beam keeps. 1 is a block MMSE-DFE; 256 also ends all pruning by cost.
    output
        ``"symbols"``, ``"indices"``, ``"bits"``, ``"soft"`` (unbiased estimates), ``"sinr"``
        (linear) or ``"llr"`` (ln P(0) / P(1); not for mlse). A tuple of names gives a tuple.
    branches
        Antennas, or with ``sps=1`` also phases of an oversampled signal. Above 1, samples end in an
        axis this long.
    dtype
        ``numpy.complex64`` or ``numpy.complex128``, for the results, and with given taps for the
        arithmetic too.

    Examples
    --------
    >>> taps = [0.5, 1j]
    >>> samples = np.convolve([1, -1, -1, 1], taps)
    >>> eq = Equalizer("bpsk", taps=taps, noise_var=0.01, output="bits")
    >>> np.concatenate([eq.process(samples), eq.flush(guard=True)]).tolist()
    [0, 1, 1, 0]
    """

    def __init__(
        self,
        constellation: str | ArrayLike | Constellation,
        *,
        taps: ArrayLike | None = None,
        channel_length: int | None = None,
        noise_var: ArrayLike | None = None,
        training: ArrayLike | None = None,
        pilots: ArrayLike | None = None,
        sps: float = 1,
        doppler: float | None = None,
        method: str = "beam",
        window: int | None = None,
        survivors: int = 8,
        output: str | Sequence[str] = "symbols",
        branches: int = 1,
        dtype: DTypeLike = np.complex64,
    ) -> None:
        self._sps = _checks.samples_per_symbol(sps)
        if training is not None:
            for name, value in ("taps", taps), ("noise_var", noise_var):
                if value is not None:
                    raise ValueError(
                        f"{name} cannot be given along with training, from which it is learned"
                    )
        elif self._sps > 1:
            raise ValueError(
                f"sps={sps} needs training, to learn the channel and the symbol clock from: with "
                "given taps, reshape the samples to (n, sps) and give branches=sps instead"
            )
        else:
            for name, value in ("pilots", pilots), ("doppler", doppler):
                if value is not None:
                    raise ValueError(
                        f"{name} is for learning the channel, and needs training to start from"
                    )
        if taps is not None:
            length = length_of(taps)
            if channel_length not in (None, length):
                raise ValueError(f"channel_length is {channel_length!r}, but taps have {length}")
            channel_length = length
        elif channel_length is None and training is None:
            raise ValueError(
                "give taps, or channel_length and then taps with the blocks, or else training"
            )
        settings = Settings.checked(
            constellation, channel_length, method, window, survivors, branches, dtype
        )
        self._settings = settings
        self._outputs = Outputs(output, settings)
        self._training = self._pilots = self._doppler = None
        if training is not None:
            self._training = symbol_sequence("training", training, settings.dtype, data=False)
        if pilots is not None:
            self._pilots = symbol_sequence("pilots", pilots, settings.dtype, data=True)
        if doppler is not None:
            self._doppler = _checks.cycles_per_symbol("doppler", doppler, _core.MAX_DOPPLER)
        try:
            config = settings.to_core(
                self._outputs.layout, self._training, self._pilots, self._doppler, self._sps
            )
            self._stream = _core.Stream(config, self._outputs.single)
        except _core.RangeError as error:
            raise ValueError(str(error)) from None

        most_axes = 1 + (settings.branches > 1)
        for name, value, axes in (
            ("taps", taps, most_axes),
            ("noise_var", noise_var, most_axes - 1),
        ):
            shape = () if value is None else _checks.numbers(name, value).shape
            if any(size != 1 for size in shape[: max(len(shape) - axes, 0)]):
                raise ValueError(
                    f"{name} must be fixed here, got shape {shape}: "
                    "give per-sample values to process(), with their block"
                )
        row = Inputs(settings, "block", np.zeros((1, branches)[:most_axes]), taps, noise_var, None)
        try:
            self._stream.process(row.samples[:0], row.taps, row.noise_var, None, None)
        except _core.RangeError as error:
            raise row.range_error(error) from None
        self._initial = self._stream.save()

    def process(
        self,
        block: ArrayLike,
        *,
        taps: ArrayLike | None = None,
        noise_var: ArrayLike | None = None,
        known: ArrayLike | None = None,
        out: Array | Sequence[Array] | None = None,
    ) -> Any:
        """Take a block of any length, and return the symbols that it completes.

        Parameters
        ----------
        block
            Shape ``(n,)``, or ``(n, branches)``.
        taps, noise_var
            Apply from this block on. They broadcast to ``block.shape + (L,)`` and
            ``block.shape``; of per-sample values, the last row stays.
        known
            For each sample, the symbol sent at its index, or NaN for data. It needs ``sps=1``.
        out
            A 1-D array of the result's type to fill, or a tuple of them. Room for
            ``len(block) + latency`` symbols is always enough. The result is a view of it.
        """
        try:
            # Arrays that C can use in place skip the conversions, which outlast a short block.
            result = self._stream.process(block, taps, noise_var, known, out)
        except _core.RangeError:
            result = None
        if result is None:
            if known is not None and self._sps > 1:
                raise ValueError(
                    "known has a value for each sample, and so needs sps=1: give the known "
                    "symbols as pilots, which may be as long as the stream"
                )
            inputs = Inputs(self._settings, "block", block, taps, noise_var, known)
            return self._process_converted(inputs, out)
        return result

    def _process_converted(self, inputs: Inputs, out: Any) -> Any:
        arrays = inputs.samples, inputs.taps, inputs.noise_var, inputs.known
        while True:
            symbols = self._stream.process_count(inputs.count)
            views = None if out is None else self._outputs.views(out, symbols)
            try:
                result = self._stream.process(*arrays, None, symbols)
            except _core.RangeError as error:
                raise inputs.range_error(error) from None
            if result is not False:  # or else another thread's block came in between
                break
        assert result is not None
        if views is None:
            return result
        results = [result] if self._outputs.single else result
        views = [view[: len(array)] for view, array in zip(views, results, strict=True)]
        for view, array in zip(views, results, strict=True):
            view[:] = array
        return self._outputs.result(views)

    def flush(self, *, guard: bool = False) -> Any:
        """End the stream and return the symbols held back.

        `guard` says that the last L - 1 symbol times were only the channel's tail, so L - 1 fewer
        symbols come out. The next block starts a new stream, on the latest taps and noise_var,
        or with the training again.
        """
        return self._stream.flush(_checks.flag("guard", guard))

    def reset(self) -> None:
        """Drop the stream and return to the state just after construction."""
        self._stream.load(self._initial)

    def copy(self) -> Equalizer:
        """Return an independent equalizer that continues exactly as this one would."""
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin

    @property
    def latency(self) -> int:
        """The most samples that are ever held back."""
        return self._stream.latency()

    @property
    def taps(self) -> Array | None:
        """A copy of the latest taps, ``(L,)`` or ``(branches, L)``; None before any.

        With `training` they are the estimate for the sample after the last symbol returned.
        With `sps` above 1 they are ``(2 * branches, bound)``: two samples in each symbol, with the
        antennas varying fastest, from 4 symbols before sample 0 on.
        """
        data = self._stream.taps()
        if data is None:
            return None
        taps = np.frombuffer(data, self._settings.dtype).copy()
        branches = self._settings.branches * (2 if self._sps > 1 else 1)
        return taps if branches == 1 else taps.reshape(branches, -1)

    @property
    def noise_var(self) -> float | Array | None:
        """The latest noise variance, as an array if the branches differ; None before any.

        With `training` it is an estimate: the power of what the taps do not explain.
        """
        data = self._stream.noise_var()
        if data is None:
            return None
        values = np.frombuffer(data, self._settings.real_dtype)
        # The shortest decimal, so that 0.03 in single precision reads back as 0.03.
        return float(str(values[0])) if (values == values[0]).all() else values.copy()

    @property
    def locked(self) -> bool | None:
        """Whether the last symbol returned can be believed; None with given taps.

        While it is False, LLRs are near 0.
        """
        return None if self._training is None else self._stream.estimates()[0]

    @property
    def snr_db(self) -> float | None:
        """The estimated SNR at the last symbol returned; None before any, or with given taps.

        It is the mean over the branches. Without a lock the signal counts as noise too.
        """
        return self._estimate(1)

    @property
    def cfo(self) -> float | None:
        """The estimated carrier offset in cycles per symbol; None like `snr_db`."""
        return self._estimate(2)

    @property
    def clock_ppm(self) -> float | None:
        """By how many parts per million the symbols come faster than `sps` says; None like `snr_db`.

        It is 0 with ``sps=1``, where the samples must already be on the symbol clock.
        """
        return self._estimate(3)

    def _estimate(self, index: int) -> float | None:
        value = math.nan if self._training is None else self._stream.estimates()[index]
        return None if math.isnan(value) else value

    def __repr__(self) -> str:
        settings = self._settings
        return (
            f"<Equalizer {settings.method!r} for {settings.constellation!r}, "
            f"channel_length={settings.channel_length or None}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        settings, outputs = self._settings, self._outputs
        arguments = {
            **vars(settings),
            "channel_length": settings.channel_length or None,
            "dtype": settings.dtype.name,
            # Plain numbers load under any NumPy version, which a pickled array does not.
            "training": None if self._training is None else self._training.tolist(),
            "pilots": None if self._pilots is None else self._pilots.tolist(),
            "sps": self._sps,
            "doppler": self._doppler,
            "output": outputs.names[0] if outputs.single else outputs.names,
        }
        return {
            "version": _STATE_VERSION,
            "arguments": arguments,
            "initial": self._initial,
            "stream": self._stream.save(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        _checks.state_version("Equalizer", state, _STATE_VERSION)
        Equalizer.__init__(self, **state["arguments"])
        self._initial = state["initial"]
        self._stream.load(state["stream"])
