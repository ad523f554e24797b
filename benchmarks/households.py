"""Coverage of 95% intervals when whole households are sampled."""

import argparse

from dask.system import CPU_COUNT

from censussyn.pipeline.executor import connect
from censussyn.studies.designs import household_study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=200)
    repetitions = parser.parse_args().repetitions
    with connect(workers=CPU_COUNT):
        for method in ("cart", "normal"):
            table = household_study(method).repeat(repetitions, seed=1).compute()
            print(f"\nHouseholds, {method}: mean coverage {table.coverage.mean():.3f}")
            print(table.drop(columns="rule").round(3).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
