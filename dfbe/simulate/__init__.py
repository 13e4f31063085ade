"""Monte-Carlo bit and symbol error rates.

Describe a `Link`, and `error_rates` sends frames over it until each method has made enough errors.
The `Results` can be printed, plotted with `dfbe.plot.ber_curves`, saved, and read back by `load`.
"""

from dfbe.simulate._link import Link
from dfbe.simulate._results import Point, Results, load
from dfbe.simulate._sweep import error_rates

__all__ = ["Link", "Point", "Results", "error_rates", "load"]
