"""MkDocs hooks. Pages link to the README, examples and notebooks by their paths in the repository,
so that they read as plain Markdown. These hooks put those files on the site too."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
_DOCS = ROOT / "docs"
_LINK = re.compile(r"(?<=\]\()[^):#\s]+(?=[)#])")
_LANGUAGES = {".py": "python", ".rs": "rust", ".urdf": "xml"}


def _address(path: Path) -> str:
    """Where a file or folder of the repository is on the site."""
    if path == ROOT / "README.md":
        return "index.md"
    name = path.relative_to(_DOCS if path.is_relative_to(_DOCS) else ROOT).as_posix()
    return name + ".md" * (path.is_dir() or path.suffix in _LANGUAGES)


def _markdown(path: Path) -> str | None:
    """None for a file that is served as it is."""
    title = f"# {path.relative_to(ROOT).as_posix()}\n\n"
    if path.is_dir():
        names = sorted(each.name for each in path.iterdir() if each.name[0] not in "._")
        return title + "".join(f"- [{name}]({path.name}/{name})\n" for name in names)
    if path.suffix in _LANGUAGES:
        return f"{title}````{_LANGUAGES[path.suffix]}\n{path.read_text(encoding='utf-8')}````\n"
    return path.read_text(encoding="utf-8") if path.suffix == ".md" else None


def on_files(files: Files, config: Any) -> Files:
    waiting, seen = [ROOT / "README.md", *_DOCS.glob("*.md")], set()

    def relinked(path: Path, text: str) -> str:
        def link(found: re.Match[str]) -> str:
            target = (path.parent / found[0]).resolve()
            if not target.exists():
                return found[0]  # MkDocs reports it
            waiting.append(target)
            return Path(os.path.relpath(_address(target), Path(_address(path)).parent)).as_posix()

        return _LINK.sub(link, text)

    while waiting:
        if (path := waiting.pop()) in seen:
            continue
        seen.add(path)
        text, address = _markdown(path), _address(path)
        if text is not None and path.suffix not in _LANGUAGES:
            text = relinked(path, text)
        if known := files.get_file_from_path(address):
            if text is not None:
                known.content_string = text
            continue
        listed = InclusionLevel.INCLUDED if path.suffix == ".md" else InclusionLevel.NOT_IN_NAV
        content = path.read_bytes() if text is None else text
        files.append(File.generated(config, address, content=content, inclusion=listed))
    return files
