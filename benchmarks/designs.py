"""Coverage of releases from a survey, and the size of the tests."""

import argparse

import pandas as pd
from dask.system import CPU_COUNT

from censussyn.pipeline.executor import connect
from censussyn.studies.designs import SIZE_DESIGNS, rejection_rates, survey_study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=500)
    repetitions = parser.parse_args().repetitions
    with connect(workers=CPU_COUNT):
        for rule, method in (
            ("two-stage", "normal"),
            ("two-stage", "cart"),
            ("missing", "normal"),
            ("partial", "normal"),
        ):
            table = survey_study(rule, method).repeat(repetitions, seed=1).compute()
            print(f"\nSurvey, {rule}, {method}: mean coverage {table.coverage.mean():.3f}")
            print(table.drop(columns="rule").round(3).to_string(index=False), flush=True)
        rates = {design: rejection_rates(design, repetitions, seed=1).compute() for design in SIZE_DESIGNS}
        print("\nTrue nulls rejected at the 5% level\n", pd.DataFrame(rates).T.round(3).to_string())


if __name__ == "__main__":
    main()
