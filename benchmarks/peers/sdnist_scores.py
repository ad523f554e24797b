"""Score copies of the ACS excerpt with NIST's sdnist. It runs in an environment of its own, without censussyn.

Usage: sdnist_scores.py EXCERPT_FOLDER COPY.csv...
Prints each copy's scores, as JSON. Only the columns that a copy has are scored.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
import sdnist.report  # noqa: F401  its metrics import in a circle unless this comes first
from sdnist.load import TestDatasetName
from sdnist.metrics.kmarginal import KMarginal
from sdnist.metrics.unique_exact_matches import unique_exact_matches
from sdnist.report.dataset import Dataset
from sdnist.utils import SimpleLogger


def lay_out(excerpt: Path, root: Path) -> None:
    """The folder that sdnist would download. Its schema and names of areas are rebuilt from the dictionary."""
    (national := root / "national").mkdir()
    shutil.copyfile(excerpt / "national2019.csv", national / "national2019.csv")
    shutil.copyfile(excerpt / "data_dictionary.json", root / "data_dictionary.json")
    areas = json.loads((excerpt / "data_dictionary.json").read_text(encoding="utf-8"))["PUMA"]["values"]
    schema: dict[str, dict[str, object]] = {}
    for name, column in pd.read_csv(excerpt / "national2019.csv", low_memory=False).items():
        # sdnist codes the areas by their list. It needs no other column's, only to know that "N" may occur.
        schema[name] = {"dtype": str(column.dtype), "values": list(areas) if name == "PUMA" else []}
        if (column == "N").any():
            schema[name] |= {"has_null": True, "null_value": "N"}
    (national / "national2019.json").write_text(json.dumps({"schema": schema}))
    (root / "mappings.json").write_text(json.dumps({"PUMA": {code: {"name": name} for code, name in areas.items()}}))
    (root / "config.json").write_text("{}")  # the package has the settings of the k-marginal score


def scores(copy: Path, root: Path) -> dict[str, float]:
    data = Dataset(copy, SimpleLogger(), TestDatasetName.national2019, root, download=False)
    if dropped := set(pd.read_csv(copy, nrows=0)) - set(data.features):
        sys.exit(f"sdnist would leave {sorted(dropped)} of {copy} out of its scores, as unknown or out of bounds")
    # These are the calls that its own report makes.
    marginals = KMarginal(data.d_target_data, data.d_synthetic_data, ["PUMA"])
    marginals.compute_score()
    matched, _, uniques, _ = unique_exact_matches(data.c_target_data, data.c_synthetic_data)
    return {
        "k-marginal score": marginals.score,
        "by PUMA, mean": marginals.scores.mean(),
        "by PUMA, worst": marginals.scores.min(),
        "unique exact matches, %": 100 * matched / uniques,
    }


def main(excerpt: str, *copies: str) -> None:
    with tempfile.TemporaryDirectory() as root:
        lay_out(Path(excerpt), Path(root))
        print(json.dumps([scores(Path(copy), Path(root)) for copy in copies]))


if __name__ == "__main__":
    main(*sys.argv[1:])
