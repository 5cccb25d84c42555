"""Logged runs, read from their files."""

from .csv_file import Log, read_log

__all__ = ["Log", "read_log"]
