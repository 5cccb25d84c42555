"""Checks of arguments, errors, atomic files, tables and axes."""

from . import check
from .axes import LIMIT, axes, by_episode, labelled, legend, new_figure
from .check import Array, extra, finite, floats, instance, threads_for
from .errors import InfeasibleError, PlantError, SolveError, prefixed
from .files import PathLike, as_path, has_content, not_overwritten, read_limited, write_atomically
from .tables import Table, Tabular

__all__ = [
    "LIMIT",
    "Array",
    "InfeasibleError",
    "PathLike",
    "PlantError",
    "SolveError",
    "Table",
    "Tabular",
    "as_path",
    "axes",
    "by_episode",
    "check",
    "extra",
    "finite",
    "floats",
    "has_content",
    "instance",
    "labelled",
    "legend",
    "new_figure",
    "not_overwritten",
    "prefixed",
    "read_limited",
    "threads_for",
    "write_atomically",
]
