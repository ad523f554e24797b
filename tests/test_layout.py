import ast
import subprocess
import sys

from helpers import ROOT

LAYERS = [
    "spec",
    "sampling",
    "inference",
    "models",
    "io",
    "drafting",
    "stages",
    "query",
    "assessment",
    "suppression",
    "pipeline",
    "studies",
    "cli",
]
UNKNOWN_TO = {"query": {"stages", "models"}, "models": {"dask", "distributed", "graphs"}}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                yield name.removeprefix("censussyn.").split(".")[0] if name != "io" else "the standard io"


def test_each_folder_imports_only_from_those_before_it():
    for number, layer in enumerate(LAYERS):
        forbidden = {*LAYERS[number + 1 :], *UNKNOWN_TO.get(layer, ()), "prefect"}
        for path in (ROOT / "censussyn" / layer).glob("*.py"):
            assert not forbidden & set(imports(path)), path


def test_help_loads_no_heavy_library():
    code = (
        "import sys, censussyn.cli.main as m; m.build_parser(); print({'numpy', 'dask', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
