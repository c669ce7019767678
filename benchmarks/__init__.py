"""Benchmarks: speed, memory and accuracy figures that no test asserts."""

import os

# Before NumPy loads, so that the yardstick and the peers get one BLAS thread, as the service's workers do.
for _variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
