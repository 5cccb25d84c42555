"""What kind of file a log is, from its first bytes and its name."""

from __future__ import annotations

from pathlib import Path

_SUFFIXES = {
    **dict.fromkeys([".bag", ".db3", ".mcap"], "bag"),
    **dict.fromkeys([".xlsx", ".xlsm"], "workbook"),
    ".ulg": "ulog",
    ".mat": "matlab",
}
_COMPRESSED = b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"BZh9", b"\xfd7zXZ", b"PK\3\4", b"\x04\x22\x4d\x18"
_UNREAD = {
    **dict.fromkeys(_COMPRESSED, "is compressed; unpack it first"),
    b"\xd0\xcf\x11\xe0": "is an old or an encrypted Excel workbook; save it as .xlsx or CSV",
    b"\x89HDF": "is HDF5, which read_log doesn't read; save it as CSV",
    b"PAR1": "is Parquet, which read_log doesn't read; save it as CSV",
    b"\x93NUMPY": "is a NumPy array; load it with np.load, since a run is just two arrays",
    b"#ROSBAG": "is a ROS 1 bag; its name must end in .bag",
    b"\x89MCAP": "is a ROS 2 bag; its name must end in .mcap",
    b"SQLite format": "is a database; if it is a ROS 2 bag, its name must end in .db3",
}


def kind_of(path: Path) -> str:
    """One of bag, ulog, workbook, matlab and text."""
    if path.is_dir():
        return "bag"
    if not path.is_file():
        path.stat()
        return "text"
    if kind := _SUFFIXES.get(path.suffix.casefold()):
        return kind
    with path.open("rb") as file:
        start = file.read(16)
    for magic, cause in _UNREAD.items():
        if start.startswith(magic):
            raise ValueError(f"{path}: the file {cause}")
    return "ulog" if start.startswith(b"ULog\1") else "matlab" if b"MATLAB 5.0" in start else "text"
