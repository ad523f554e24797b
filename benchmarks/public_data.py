"""The folder of public data sets, which CENSUSSYN_PUBLIC_DATA names, and the example specifications pointed at it."""

import os
import tomllib
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"
DATA = Path(os.environ.get("CENSUSSYN_PUBLIC_DATA") or ROOT.parent / "shared" / "data").absolute()


def example(name: str) -> dict[str, Any]:
    """An example specification that reads its files from `DATA`, without its gate."""
    spec = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
    for table in (spec["input"], spec.get("households", {})):
        if "path" in table:
            table["path"] = str(DATA / Path(table["path"]).relative_to("../../shared/data"))
    return {key: table for key, table in spec.items() if key != "assess"}
