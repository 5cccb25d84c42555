"""One clock for a bag's topics, from their senders' stamps and the recorder's."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .._support import Array

Ticks = NDArray[np.int64]
# Stamps that are so many seconds apart are on two clocks, and not just late.
_APART = 0.25
# So are those whose pace differs by this share.
_PACE = 0.02


def _span(times: Array) -> float:
    """From the first half to the second, by medians, which a few stray stamps don't move."""
    return float(np.median(times[len(times) // 2 :]) - np.median(times[: len(times) // 2]))


def reconciled(ticks: Mapping[str, tuple[Ticks, Ticks]]) -> tuple[dict[str, Array], list[str]]:
    """Seconds for each topic's pair of received and stamped nanoseconds; and what was changed."""
    first = min((received.min() for received, _ in ticks.values() if len(received)), default=0)
    received: dict[str, Array] = {topic: (pair[0] - first) / 1e9 for topic, pair in ticks.items()}
    # A stamp of zero was not set, and nor was one that never moves.
    sets = {t: s != 0 for t, (_, s) in ticks.items() if len(np.unique(s[s != 0])) > 1}
    if not sets:
        return received, []
    leader, notes = next(iter(sets)), []
    origin = ticks[leader][1][sets[leader]][0]
    stamped = {topic: (ticks[topic][1] - origin) / 1e9 for topic in sets}
    arrivals, stamps = received[leader][sets[leader]], stamped[leader][sets[leader]]
    spans = [_span(arrivals), _span(stamps)]
    is_simulated = min(spans) > 0 and abs(spans[1] - spans[0]) > max(_PACE * spans[0], _APART / 5)
    pace = spans[1] / spans[0] if is_simulated else 1.0
    if len(sets) < len(ticks):
        if not is_simulated:
            return received, []
        notes.append(
            f"the stamps of {leader} run at {pace:.3g} times the recorder's pace, as simulated "
            "time does; the topics without stamps were put on that clock"
        )

    def as_leader(times: Array) -> Array:
        gaps = stamps - pace * arrivals
        return pace * times + (
            np.interp(times, arrivals, gaps) if is_simulated else np.median(gaps)
        )

    found = {topic: as_leader(times) for topic, times in received.items()}
    for topic, is_set in sets.items():
        late, recorded = (stamped[topic] - found[topic])[is_set], found[topic]
        # Where a stamp is unset, its neighbours show how late the messages arrive.
        guessed = recorded + np.interp(received[topic], received[topic][is_set], late)
        found[topic] = np.where(is_set, stamped[topic], guessed)
        if topic != leader and abs(2 * _span(late)) > _APART:
            found[topic] = recorded
            notes.append(
                f"the stamps of {topic} drift by {2 * _span(late):+.3g} s against those of "
                f"{leader}; the times at which it was recorded are used"
            )
        elif abs(offset := float(np.median(late))) > _APART:
            found[topic] -= offset
            notes.append(
                f"the stamps of {topic} are {offset:+.3g} s off those of {leader}, by the "
                "recorder's clock; they were moved by that much"
            )
    least = min(times.min() for times in found.values() if len(times))
    return {topic: times - least for topic, times in found.items()}, notes
