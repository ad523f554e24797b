"""The package's structure: its layers, its imports and its class names."""

import ast
import subprocess
import sys
import tomllib
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "censussyn"

# Each folder may import only from those before it.
LAYERS = [
    "spec",
    "sampling",
    "inference",
    "models",
    "io",
    "compute",
    "drafting",
    "ingest",
    "planning",
    "synthesis",
    "query",
    "bundle",
    "page",
    "assessment",
    "suppression",
    "pipeline",
    "studies",
    "cli",
]
FORBIDDEN_LAYERS = {
    "compute": ["spec", "sampling", "inference", "models"],
    "query": ["models", "ingest", "planning", "synthesis"],
    "bundle": ["models", "ingest", "planning", "synthesis"],
    "page": ["models", "ingest", "planning", "synthesis"],
}
FORBIDDEN_LIBRARIES = {"models": ["dask", "distributed"]}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


PATHS = {module_name(path): path for path in sorted(PACKAGE.rglob("*.py"))}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in PATHS.items()}


def imported_by(module):
    """The modules that a module imports anywhere: at the top, in a function or under TYPE_CHECKING."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = list(PATHS[module].relative_to(ROOT).parts[: -node.level]) if node.level else []
            source = ".".join(filter(None, [*parts, node.module]))
            for alias in node.names:
                submodule = f"{source}.{alias.name}"
                yield submodule if submodule in PATHS else source


IMPORTS = {module: set(imported_by(module)) for module in PATHS}


def is_within(module, package):
    return module == package or module.startswith(f"{package}.")


def forbidden_imports(modules, packages):
    return [
        f"{module} imports {imported}"
        for module in modules
        for imported in sorted(IMPORTS[module])
        if any(is_within(imported, package) for package in packages)
    ]


def test_every_folder_is_a_layer():
    folders = {path.relative_to(PACKAGE).parts[0] for path in PATHS.values() if path.parent != PACKAGE}
    assert folders == set(LAYERS)


def test_the_wheel_takes_every_folder():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    files = [path for path in PACKAGE.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    assert {module_name(path.parent) for path in files} - set(listed) == set()


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_before_it(layer):
    layers = [*LAYERS[LAYERS.index(layer) + 1 :], *FORBIDDEN_LAYERS.get(layer, [])]
    packages = [*(f"censussyn.{name}" for name in layers), *FORBIDDEN_LIBRARIES.get(layer, [])]
    modules = [module for module in PATHS if is_within(module, f"censussyn.{layer}")]
    assert forbidden_imports(modules, packages) == []


def test_the_files_that_every_layer_shares_import_no_layer():
    shared = [module for module, path in PATHS.items() if path.parent == PACKAGE and not path.name.startswith("__")]
    assert forbidden_imports(shared, [f"censussyn.{layer}" for layer in LAYERS]) == []


def test_nothing_imports_prefect():
    assert forbidden_imports(PATHS, ["prefect", "prefect_dask"]) == []


def test_no_files_import_each_other_in_a_circle():
    try:
        TopologicalSorter(IMPORTS).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_no_two_classes_share_a_name():
    modules = defaultdict(list)
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                modules[node.name].append(module)
    assert {name: found for name, found in modules.items() if len(found) > 1} == {}


def test_help_loads_no_heavy_library():
    code = (
        "import sys, censussyn.cli.main as m; m.build_parser(); print({'numpy', 'dask', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
