"""Checks of arguments, errors, atomic files, tables and axes."""

from . import check
from .axes import LIMIT, axes, by_episode, labelled, legend, new_figure
from .blas import one_blas_thread
from .check import Array, ensure_room, extra, finite, floats, instance, threads_for
from .errors import InfeasibleError, PlantError, SolveError, prefixed
from .files import PathLike, as_path, has_content, not_overwritten, read_limited, write_atomically
from .labels import by_name, has_labels, in_given_order, kept_labels, labels_of, matrix_by_name
from .tables import Printable, Table, Tabular
from .wraps import Wraps

__all__ = [
    "LIMIT",
    "Array",
    "InfeasibleError",
    "PathLike",
    "PlantError",
    "Printable",
    "SolveError",
    "Table",
    "Tabular",
    "Wraps",
    "as_path",
    "axes",
    "by_episode",
    "by_name",
    "check",
    "ensure_room",
    "extra",
    "finite",
    "floats",
    "has_content",
    "has_labels",
    "in_given_order",
    "instance",
    "kept_labels",
    "labelled",
    "labels_of",
    "legend",
    "matrix_by_name",
    "new_figure",
    "not_overwritten",
    "one_blas_thread",
    "prefixed",
    "read_limited",
    "threads_for",
    "write_atomically",
]
