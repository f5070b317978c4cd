"""The measurements behind docs/benchmarks.md. Run `python -m benchmarks --help`."""

import os

# Before NumPy loads, so that every solver is timed on one thread.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
os.environ.setdefault("RUST_LOG", "off")  # POUNCE's remarks
