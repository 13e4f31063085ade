"""Benchmarks. Run them from the repository's root: ``python -m bench``."""

import os

# BLAS reads these once, when NumPy is imported. On one core its threads only slow SciPy down.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
