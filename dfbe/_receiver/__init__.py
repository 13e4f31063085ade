"""From a stream of samples to bursts.

`correlator` scores every sample as a frame's start, cheaply. `verifier` tests the few that stand
out by their `fits`, `peak_selection` chooses among those that overlap, and `stream` hands the
winners to the demodulator. `conditioning` gives the search a second view of disturbed samples,
`drift` lines up the known symbols of a long frame, and `resampled` adapts other sample rates.
"""

from dfbe._receiver.receiver import Receiver, TruncatedFrameWarning, receive

__all__ = ["Receiver", "TruncatedFrameWarning", "receive"]
