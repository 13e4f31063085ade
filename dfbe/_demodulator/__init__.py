"""From the samples of one frame to its bits, with no channel given."""

from dfbe._demodulator.demodulator import Demodulator
from dfbe._demodulator.settings import MAX_LENGTH

__all__ = ["MAX_LENGTH", "Demodulator"]
