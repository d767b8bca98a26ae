"""What import-linter's layers leave open: imports within a part, and of the package's front."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter

import pytest
from support import ROOT


@cache
def imports():
    """The modules that each module imports, even inside a function or only for its types."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "ocp").rglob("*.py")
    }

    def targets(node):
        if isinstance(node, ast.ImportFrom):
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            return [name if name in files else node.module for name in inner]
        return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []

    return {
        name: {t for node in ast.walk(ast.parse(path.read_bytes())) for t in targets(node)}
        for name, path in files.items()
    }


def test_no_modules_import_each_other():
    order = list(TopologicalSorter(imports()).static_order())  # raises, naming any cycle
    assert order.index("ocp.solution.solution") < order.index("ocp.solution.storage")


def test_only_the_command_line_imports_the_public_names():
    parts = {name.split(".")[1] for name, used in imports().items() if "ocp" in used}
    assert parts == {"cli"}


@pytest.mark.parametrize("part", ["direct", "indirect", "optimality"])
def test_no_solver_reads_the_users_problem(part):
    for path in (ROOT / "ocp" / part).rglob("*.py"):
        assert not re.search(r"form\.source|ocp\.model\.(problem|tables)", path.read_text()), path
