"""A controller's margins and damping over its plants, in numbers and in words."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._support import Table
from ..stability.margins import Margins, margins_of
from ..stability.survey import Finding, Scan, in_parallel

# A loop with less damping than this rings.
_RINGING = 0.05


def margins_of_each(findings: Sequence[Finding]) -> list[Margins]:
    """A linear loop is the same at many points, and is worked out once."""
    keys = [(f.at.loop.period, np.float32(f.at.loop.whole).tobytes()) for f in findings]
    different = dict(zip(keys, findings, strict=True))
    found = in_parallel(lambda finding: margins_of(finding.at.loop), different.values())
    known = dict(zip(different, found, strict=True))
    return [known[key] for key in keys]


def least_of(margins: Sequence[Margins]) -> Margins:
    """Those that all loops bear. A loop without any decides, then one not determined."""
    if (none := Margins(0.0, 1.0, 1.0)) in margins:
        return none
    delays, lows, highs = np.transpose(margins or [Margins(math.nan, math.nan, math.nan)])
    return Margins(float(delays.min()), float(lows.max()), float(highs.min()))


def delay_text(delay: float, period: float) -> str:
    return (
        "unlimited" if math.isinf(delay) else f"{delay:.4g} s" if delay else f"under {period:.4g} s"
    )


def margins_text(margins: Margins, period: float) -> str:
    if math.isnan(margins.delay):
        return "not determined"
    if margins == (0, 1, 1):
        return "none, since the loop is unstable"
    return (
        f"delay {delay_text(margins.delay, period)}, gain {margins.low:.3g} to {margins.high:.3g}"
    )


def _missing(scan: Scan) -> list[Table]:
    if not (names := scan.lost):
        return []
    more = f" and {len(names) - 1} more" * (len(names) > 1)
    return [Table(f"No operating point was found on {names[0]}{more}", [], [])]


def least_tables(scan: Scan) -> list[Table]:
    """The least damping and margins, each with where it is."""
    if (worst := scan.least()) is None or (scan.lost and worst.at.loop.is_stable):
        return [Table("Margins and damping: not determined", [], []), *_missing(scan)]
    if not worst.at.loop.is_stable:
        unstable = {f.key for f in scan.findings if not f.at.loop.is_stable}
        count = f"{len(unstable)} of {len({f.key for f in scan.findings})} loops are unstable"
        lines = [f"No margins: {count}", f"  damping {worst.damping:.3g} on {worst.where}"]
    else:
        pairs = list(zip(margins_of_each(scan.findings), scan.findings, strict=True))
        (delay, late), (low, weak), (high, strong) = (
            min(pairs, key=lambda pair: sign * pair[0][k]) for k, sign in enumerate((1, -1, 1))
        )
        found = [
            ("damping", f"{worst.damping:.3g}", worst),
            (
                "delay",
                delay_text(delay.delay, late.at.loop.period),
                delay.delay < math.inf and late,
            ),
            ("lowest gain", f"{low.low:.3g}", low.low > 0 and weak),
            ("highest gain", f"{high.high:.3g}", high.high < math.inf and strong),
        ]
        lines = ["Least margins: " + ", ".join(f"{name} {value}" for name, value, _ in found)]
        for place in dict.fromkeys(finding.where for *_, finding in found if finding):
            names = [name for name, _, finding in found if finding and finding.where == place]
            lines.append(f"  {', '.join(names)}: on {place}")
    return [*(Table(line, [], []) for line in lines), *_missing(scan)]


def ringing_tables(scan: Scan) -> list[Table]:
    """A warning if a loop is unstable or rings, with the remedy."""
    if (worst := scan.least()) is None or worst.damping >= _RINGING:
        return []
    what = "rings" if worst.at.loop.is_stable else "is unstable"
    line = (
        f"The loop {what}: its damping is {worst.damping:.2g} on {worst.where}. "
        "Tune with require=[specs.damping(0.1)], or more"
    )
    return [Table(line, [], [])]
