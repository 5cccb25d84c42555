"""The whole benchmark, printed as the tables of docs/performance.md. Run it on a quiet machine."""

from __future__ import annotations

import argparse
import os

# Before NumPy loads, so that every solver has one core.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import against_peers
import scaling
import tuners

PARTS = {"peers": against_peers.report, "scaling": scaling.report, "tuning": tuners.report}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    for part in parser.parse_args().only:
        PARTS[part]()
