"""The whole benchmark, printed as the tables of docs/performance.md. Run it on a quiet machine."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable

# Before NumPy loads, so that every solver has one core.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import against_peers
import other_modes
import robot_arm
import saturated
import scaling
import tuners

PARTS: dict[str, Callable[[], None]] = {
    # PyTorch crashes once acados's libraries are loaded.
    "pytorch": saturated.against_pytorch,
    "peers": against_peers.report,
    "arm": robot_arm.report,
    "saturated": saturated.report,
    "modes": other_modes.report,
    "scaling": scaling.report,
    "tuning": tuners.report,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    parser.add_argument(
        "--thorough", action="store_true", help="all of acados's settings, and more peers"
    )
    options = parser.parse_args()
    PARTS["peers"] = lambda: against_peers.report(options.thorough)
    for part in options.only:
        PARTS[part]()
