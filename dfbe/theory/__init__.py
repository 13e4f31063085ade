"""Predictions for the A-ML-DFBE, and bounds for any detector, without simulating one.

Symbols have unit energy and past decisions are taken to be right. SINRs are linear, not dB.
`taps` and `noise_var` have the shapes that `dfbe.equalize` takes.
"""

from dfbe.theory._bounds import diversity_bound, high_snr_sinr, rayleigh_matched_filter_bound
from dfbe.theory._error_rates import bit_error_rate, symbol_error_rate
from dfbe.theory._operations import OperationCounts, operation_counts
from dfbe.theory._sinr import average_bit_error_rate, matched_filter_sinr, sinr, smallest_window

__all__ = [
    "OperationCounts",
    "average_bit_error_rate",
    "bit_error_rate",
    "diversity_bound",
    "high_snr_sinr",
    "matched_filter_sinr",
    "operation_counts",
    "rayleigh_matched_filter_bound",
    "sinr",
    "smallest_window",
    "symbol_error_rate",
]
