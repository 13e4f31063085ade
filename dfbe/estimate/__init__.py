"""Channel taps and noise variance from known symbols, in the shapes that `dfbe.equalize` takes."""

from dfbe.estimate._least_squares import ChannelEstimate, error_covariance, least_squares

__all__ = ["ChannelEstimate", "error_covariance", "least_squares"]
