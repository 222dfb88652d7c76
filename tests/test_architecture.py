import ast

import pytest

import jrcup_framework as jf
from helpers import ROOT, python

PUBLIC = {module.__name__: module.__all__ for module in (jf, jf.model, jf.toolkit)}


def nodes(folder):
    files = sorted((ROOT / folder).rglob("*.py"))
    assert files
    return [(file, node) for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]


def imported(node):
    if isinstance(node, ast.ImportFrom) and not node.level:
        return [(node.module, alias.name) for alias in node.names]
    return [(alias.name, None) for alias in node.names] if isinstance(node, ast.Import) else []


def test_the_framework_never_imports_the_plugins():
    for file, node in nodes("jrcup_framework"):
        assert not any(module.startswith("jrcup_plugins") for module, _ in imported(node)), file


@pytest.mark.parametrize("folder", ["plugins", "examples"])
def test_only_public_names_are_used(folder):
    public = PUBLIC | {"jrcup_framework.testing": jf.testing.__all__}
    for file, node in nodes(folder):
        for module, name in imported(node):
            if module.startswith("jrcup_"):
                assert module in public, (file, module)
                assert name is None or name in public[module], (file, name)
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "jf":
            assert node.attr in jf.__all__, (file, node.attr)


def test_every_public_name_loads():
    assert all(getattr(jf, name) is not None for name in jf.__all__)
    assert callable(jf.pipeline)


def test_help_loads_no_numeric_library():
    loaded = python("-X", "importtime", "-m", "jrcup_framework.cli", "--help")
    assert "estimate" in loaded.stdout
    assert "typer" in loaded.stderr
    assert "numpy" not in loaded.stderr
