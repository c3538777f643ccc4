"""Imports run one way, down the layers, and a name means one thing."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "knt_dask"
BASICS = {"errors", "limits", "checks", "_version", "wording"}
LAYERS = {"core": 1, "io": 2, "runtime": 3} | dict.fromkeys(["validation", "embeddings", "reports", "config"], 5)
LAYERS |= dict.fromkeys(["cli", "integrations", "testing", "__main__"], 6)
PUBLIC_CALLS = 4
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def layer(module):
    part = module.split(".")[1]
    return 0 if part in BASICS else LAYERS.get(part, PUBLIC_CALLS)


def imports(module):
    """Also those inside functions, and those for type checkers."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


# The package's own `__init__` only names what the others define.
GRAPH = {module: set(imports(module)) & MODULES.keys() - {"knt_dask"} for module in MODULES.keys() - {"knt_dask"}}


def test_no_module_imports_from_a_layer_above_its_own():
    assert [(module, used) for module in GRAPH for used in GRAPH[module] if layer(used) > layer(module)] == []


def test_imports_form_no_cycle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_the_mathematics_needs_neither_dask_nor_a_file_format():
    libraries = {used.split(".")[0] for module in MODULES if ".core" in module for used in imports(module)}
    assert "numpy" in libraries and not libraries & {"dask", "distributed", "zarr", "xarray", "pandas", "pyarrow"}


def test_no_two_public_classes_share_a_name():
    """A checkpoint also knows its records by their names alone."""
    names = Counter(node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def test_only_the_command_names_its_flags():
    flags = [
        (module, flag)
        for module, tree in MODULES.items()
        if not module.startswith("knt_dask.cli")
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for flag in re.findall(r"--[a-z][a-z-]*", node.value)
        if flag not in ("--memory-limit", "--nthreads", "--local-directory")  # those of `dask worker`
    ]
    assert flags == []
