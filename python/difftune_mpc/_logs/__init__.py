"""From a machine's logs to runs on the control period, and from runs to a fitted plant."""

from .columns import split_topic
from .fitting.fit import fit
from .messages import Field
from .reading import Log, read_log
from .sources import asked_for, evaluated

__all__ = ["Field", "Log", "asked_for", "evaluated", "fit", "read_log", "split_topic"]
