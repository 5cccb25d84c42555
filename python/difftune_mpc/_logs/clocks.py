"""Which column of a CSV file is its clock, and in what unit."""

from __future__ import annotations

import re

import numpy as np

from .._support import Array

SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], 1e-3),
    # The micro sign folds to the Greek letter.
    **dict.fromkeys(["us", "μs", "usec", "micros", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nsec", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hours"], 3600.0),
}
NAMES = (
    *("t", "time", "timestamp", "%time", "__time"),
    *(f"{name}_{unit}" for name in ("time", "timestamp", "t") for unit in ("s", "ms", "us", "ns")),
)


def stated_unit(text: str) -> float | None:
    """The unit that a header or a cell ends with, as in `time_ms`, `Time (µs)` or `0.1 sec`."""
    found = re.search(r"(?:^|[\W\d_])([^\W\d_]+)[\])]?$", text.casefold())
    return SECONDS.get(found[1]) if found else None


def usual_unit(name: str, stamps: Array, period: float) -> float:
    """The unit of a clock that states none, from the habits of the programs that use its name."""
    if name == "%time":
        return 1e-9
    if name.casefold() != "timestamp" or len(stamps) < 2 or (stamps != np.rint(stamps)).any():
        return 1.0
    for least, unit in ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3)):
        if stamps[0] > least:
            # It counts from 1970.
            return unit
    step = float(np.median(np.diff(np.unique(stamps)))) if np.ptp(stamps) else 0.0
    if abs(step - period) < period / 2:
        return 1.0
    # PX4 writes `timestamp` in microseconds, and the Crazyflie client `Timestamp` in milliseconds.
    usual = 1e-3 if name == "Timestamp" else 1e-6
    fitting = [u for u in (usual, 1e-3, 1e-6, 1e-9) if abs(step * u - period) < period / 4]
    if not fitting and not 2e-4 <= step * usual <= 100 * period:
        raise ValueError(
            f"the clock {name!r} moves by {step:g} a row, in an unclear unit; pass time_unit="
        )
    return fitting[0] if fitting and not (usual < fitting[0] and step > 200) else usual
