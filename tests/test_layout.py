"""A folder of the package is used through its `__init__.py`. import-linter checks their order."""

import ast
from pathlib import Path

import difftune_mpc as dm

PACKAGE = Path(dm.__file__).parent
NAMED_TUPLES = {"_asdict", "_fields", "_replace"}


def folder_of(path):
    return "_controller" if path.name == "_core.pyi" else path.relative_to(PACKAGE).parts[0]


def nodes():
    for path in PACKAGE.rglob("*.py*"):
        if path.suffix in (".py", ".pyi"):
            yield from ((path, node) for node in ast.walk(ast.parse(path.read_text("utf-8"))))


def test_no_import_reaches_into_another_folder():
    inside = [
        f"{path.name}: {node.module}"
        for path, node in nodes()
        if isinstance(node, ast.ImportFrom)
        and node.level == len(path.relative_to(PACKAGE).parts)
        and "." in (node.module or "")
    ]
    assert not inside


def test_an_underscore_attribute_is_read_only_in_the_folder_that_defines_it():
    defined, read = set(), set()
    for path, node in nodes():
        if isinstance(node, ast.FunctionDef):
            defined.add((folder_of(path), node.name))
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add((folder_of(path), node.id))
        elif isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]:
            own = isinstance(node.value, ast.Name) and node.value.id == "self"
            (defined if own else read).add((folder_of(path), node.attr))
    assert not {pair for pair in read - defined if pair[1] not in NAMED_TUPLES}
