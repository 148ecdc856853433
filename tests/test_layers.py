"""Imports point one way."""

import ast
from pathlib import Path

import hpcgia

PACKAGE = Path(hpcgia.__file__).parent
# From the top down. What is not listed lies below them all.
ORDER = [
    "__main__",
    "cli",
    "api",
    "report",
    "run",
    "job",
    "formats",
    "synthesis",
    "goals",
    "whole_array",
    "antenna",
    "cell",
    "cluster",
]


def imports():
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((home, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path}: the kernel cache does not follow relative imports"
                yield from ((home, f"{node.module}.{alias.name}") for alias in node.names)


def depth(name):
    return ORDER.index(name) if name in ORDER else len(ORDER)


def test_no_package_imports_from_above():
    ours = [(home, name) for home, name in imports() if name.startswith("hpcgia.")]
    assert len(ours) > 100
    assert [(home, name) for home, name in ours if depth(name.split(".")[1]) < depth(home)] == []


def test_only_the_cluster_package_knows_mpi():
    assert {home for home, name in imports() if name.startswith("mpi4py")} == {"cluster"}
