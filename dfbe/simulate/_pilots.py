"""The pilot layout of the commands."""

from __future__ import annotations

import numpy as np

from dfbe._checks import Array


def pilot_blocks(frame_length: int, blocks: int, length: int, channel_length: int) -> Array:
    """Return a `known` with evenly spread blocks of pilots, from the frame's start to its end.

    Each repeats a Zadoff-Chu sequence as long as the channel. Its cyclic shifts are orthogonal,
    which gives least squares its smallest error.
    """
    n = np.arange(length) % channel_length
    block = np.exp(-1j * np.pi * n * (n + channel_length % 2) / channel_length)
    known = np.full(frame_length, np.nan, np.complex128)
    for index in range(blocks):
        start = index * (frame_length - length) // max(blocks - 1, 1)
        known[start : start + length] = block
    return known
