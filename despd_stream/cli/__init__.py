"""The `despd` command."""

import gc
import os
import sys

from despd_stream.errors import DespdError


def main() -> None:
    # A fit's matrices are tiny, and the pool already fills the cores. BLAS reads these as NumPy is imported.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")

    # Imports and batches make many objects and little garbage; the default would search them every 700.
    gc.set_threshold(50_000)

    from despd_stream.cli.app import app

    try:
        app(prog_name="despd")
    except DespdError as error:
        sys.exit(f"despd: error: {error}")
    finally:
        # Spares the interpreter from taking Numba's objects apart one by one as it exits.
        gc.freeze()
