"""From the samples of one frame to its bits, with no channel given."""

from dfbe._demodulator.demodulator import MAX_LENGTH, Demodulator

__all__ = ["MAX_LENGTH", "Demodulator"]
