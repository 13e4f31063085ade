"""Equalization of whole frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dfbe import _checks, _core
from dfbe._constellation import Constellation
from dfbe._inputs import Inputs
from dfbe._outputs import Outputs
from dfbe._settings import Settings, length_of
from dfbe._workers import run_together

_MAX_WORKERS = 1024


def equalize(
    samples: ArrayLike,
    constellation: str | ArrayLike | Constellation,
    *,
    taps: ArrayLike,
    noise_var: ArrayLike,
    guard: bool = False,
    known: ArrayLike | None = None,
    priors: ArrayLike | None = None,
    workers: int = 1,
    method: str = "beam",
    window: int | None = None,
    survivors: int = 8,
    output: str | Sequence[str] = "symbols",
    branches: int = 1,
    dtype: DTypeLike = np.complex64,
) -> Any:
    """Equalize one frame, or a batch of independent frames.

    The model is ``samples[n] = sum(taps[n, l] * symbols[n - l] for l in range(L)) + noise[n]``,
    with zeros before the first symbol. Output k is symbol k.

    Parameters
    ----------
    samples
        Shape ``(..., n)``, or ``(..., n, branches)``. Leading axes count frames.
    constellation
        A name such as ``"qpsk"``, an array of points or a `Constellation`.
    taps
        Broadcasts to ``samples.shape + (L,)``: ``(L,)`` is fixed, ``(n, L)`` is per sample and
        ``(frames, 1, L)`` is per frame.
    noise_var
        ``E|noise|**2`` in the samples' units: a number, or an array that broadcasts to them.
    guard
        Whether the last L - 1 samples are only the channel's tail, as in `numpy.convolve`'s
        full output. Then L - 1 fewer symbols come out.
    known
        One value for each symbol, NaN where it is data. It may have the batch's leading axes.
    priors
        For lmmse, ep and map: an LLR for each bit, laid out like the output. Each LLR that comes
        out then leaves out that bit's own prior, while decisions take all priors into account.
    workers
        Threads that share the frames. The result does not depend on their number.
    method, window, survivors, output, branches, dtype
        As for `Equalizer`.

    Returns
    -------
    An array with the batch's leading axes, or a tuple of them if `output` is a tuple.

    Examples
    --------
    >>> taps = [0.5, 1j]
    >>> samples = np.convolve([1, -1, -1, 1], taps)
    >>> equalize(samples, "bpsk", taps=taps, noise_var=0.01, guard=True, output="bits").tolist()
    [0, 1, 1, 0]
    """
    taps = _checks.numbers("taps", taps)
    settings = Settings.checked(
        constellation, length_of(taps), method, window, survivors, branches, dtype
    )
    outputs = Outputs(output, settings)
    workers = _checks.integer("workers", workers, 1, _MAX_WORKERS)
    guard_rows = settings.channel_length - 1 if _checks.flag("guard", guard) else 0
    noise_var = _checks.numbers("noise_var", noise_var, real=True)
    inputs = Inputs(
        settings,
        "samples",
        samples,
        taps,
        noise_var,
        known,
        batched=True,
        guard_rows=guard_rows,
        priors=priors,
    )
    symbols = inputs.count - guard_rows
    if symbols < 0:
        raise ValueError(
            f"samples must hold at least the {guard_rows} of the guard, got {inputs.count}"
        )
    arrays = outputs.allocate(symbols, inputs.batch)
    frames = math.prod(inputs.batch)
    workers = min(workers, frames)
    work = partial(
        settings.to_core(outputs.layout).equalize,
        frames,
        inputs.count,
        (inputs.samples, inputs.taps, inputs.noise_var, inputs.known, inputs.priors),
        inputs.per_sample,
        inputs.per_frame,
        guard,
        symbols,
        tuple(array.ravel() for array in arrays),
        _core.Team(workers),
    )
    try:
        if workers:
            run_together(work, workers)
    except _core.RangeError as error:
        raise inputs.range_error(error) from None
    return outputs.result(arrays)
