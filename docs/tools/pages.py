"""Runs the manual's examples. As a script, it rewrites the outputs and figures of the given pages.

A `python` block runs after those above it on its page. A `text` block right after it is what it
prints, and a figure that it saves is shown from `docs/figures`.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```\n(\n```text\n(?P<shown>.*?)^```)?", re.S | re.M)


def run(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Each block, and what it prints. Files go to the current folder."""
    Path("examples").mkdir()
    shutil.copy(ROOT / "examples/pendulum.csv", "examples")
    names: dict[str, Any] = {"__name__": "example"}
    for block in _BLOCK.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], str(page), "exec"), names)
        yield block, printed.getvalue()
    plt.close("all")


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for block, printed in reversed(list(run(page))):
            if block["shown"] is not None:
                text = text[: block.start("shown")] + printed + text[block.end("shown") :]
        for figure in Path().glob("*.png"):
            if f"figures/{figure}" in text:
                shutil.copy(figure, ROOT / "docs/figures")
        os.chdir(ROOT)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(each)
