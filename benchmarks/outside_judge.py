"""The default models beside synthpop-py, at one copy, as NIST's sdnist scores them.

Both replace every column of the ACS excerpt but the weights, in the file's order, with the weights as predictors. The
weights are not scored, since they are the true ones. The peer's scores are saved: delete their file to run it again.
"""

import argparse
import json
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
from measuring import PEERS, peer_python
from public_data import DATA

import censussyn as cs

SEEDS = 3
EXCERPT = DATA / "acs-excerpt"
WEIGHTS = ["PWGTP", "WGTP"]
# The rest are labels, DENSITY too: it has one value for each area.
NUMBERS = ["AGEP", "PINCP", "POVPIP", *WEIGHTS]
NOT_APPLICABLE = "N"


def judge_python(folder: Path) -> Path:
    """sdnist can't share the peers' environment, since it pins older versions."""
    python = folder / "sdnist" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder / "sdnist"], check=True)
        requirements = PEERS / "sdnist-requirements.txt"
        subprocess.run([python, "-m", "pip", "install", "-q", "-r", requirements], check=True)
    return python


def our_copy(people: pd.DataFrame, work: Path, seed: int) -> pd.DataFrame:
    columns: dict[str, dict[str, object]] = {
        name: {"type": "integer" if name in NUMBERS else "category"} for name in people
    }
    for name in people.columns[(people == NOT_APPLICABLE).any()]:
        columns[name]["not_applicable"] = [NOT_APPLICABLE]
    spec = {
        "seed": f"{seed:030}",
        "input": {"path": str(EXCERPT / "national2019.csv")},
        "columns": columns,
        "synthesize": {"columns": list(people.columns.drop(WEIGHTS)), "m3": 2},
        "sample": {"fraction": 1},
        "output": {"populations": False},
    }
    return cs.run(spec, work / "out", overwrite=True, progress=False).frame().compute()[list(people)]


def peer_copies(people: pd.DataFrame, folder: Path, work: Path) -> list[pd.DataFrame]:
    """One fit and one draw for each seed. A number that does not apply is NaN, which the peer models too."""
    numbers = people[NUMBERS].mask(people[NUMBERS] == NOT_APPLICABLE).astype(float)
    people.assign(**numbers).to_parquet(table := work / "people.parquet")
    for seed in range(SEEDS):
        arguments = [str(table), str(work), str(seed), "0", "1", *people.columns.drop(WEIGHTS)]
        subprocess.run([peer_python(folder), PEERS / "python_peers.py", *arguments], check=True)
    return [pd.read_parquet(work / f"{seed}-0.parquet") for seed in range(SEEDS)]


def judged(copies: list[pd.DataFrame], folder: Path, work: Path) -> pd.DataFrame:
    """sdnist's scores, a row for each copy."""
    files = [work / f"copy-{at}.csv" for at in range(len(copies))]
    for copy, file in zip(copies, files, strict=True):
        whole = copy.astype(dict.fromkeys(NUMBERS, "Int64"))
        whole.drop(columns=WEIGHTS).to_csv(file, index=False, na_rep=NOT_APPLICABLE)
    command = [judge_python(folder), PEERS / "sdnist_scores.py", EXCERPT, *files]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return pd.DataFrame(json.loads(printed.splitlines()[-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(".bench"), help="for the environments and the copies")
    folder = parser.parse_args().folder.absolute()
    if not (EXCERPT / "data_dictionary.json").exists():
        parser.error(f"{EXCERPT} must hold national2019.csv and data_dictionary.json")
    (work := folder / "outside-judge").mkdir(parents=True, exist_ok=True)
    people = pd.read_csv(EXCERPT / "national2019.csv", dtype=str)
    warnings.filterwarnings("ignore", ".*can partly be guessed")  # of columns such as DEAR, that hardly vary

    if not (saved := work / "synthpop-py.csv").exists():
        judged(peer_copies(people, folder, work), folder, work).to_csv(saved, index=False)
    ours = judged([our_copy(people, work, seed) for seed in range(SEEDS)], folder, work)
    scores = pd.concat({"censussyn": ours, "synthpop-py": pd.read_csv(saved)}, names=["", "seed"])
    print(f"{scores.round(2).to_string()}\n\nMeans of {SEEDS} seeds")
    print(scores.groupby(level=0).mean().T.round(2).to_string())
    print(f"\nThe peer's scores are from {saved}")


if __name__ == "__main__":
    main()
