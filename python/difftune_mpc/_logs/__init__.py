"""From a machine's logs to runs on the control period, and from runs to a fitted plant."""

from .fitting.fit import fit
from .reading import Log, read_log

__all__ = ["Log", "fit", "read_log"]
