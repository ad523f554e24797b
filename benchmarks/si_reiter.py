"""Coverage of 95% intervals on the population of Si and Reiter's section 5.1, scaled down."""

import argparse

from dask.system import CPU_COUNT

from censussyn.pipeline.executor import connect
from censussyn.studies import si_reiter


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10_000)
    parser.add_argument("--repetitions", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--method", default="normal")
    options = parser.parse_args()
    with connect(workers=CPU_COUNT):
        for follows in (False, True):
            study = si_reiter.study(
                options.records, nonresponse_follows_y4=follows, method=options.method, rules=("census", "si-reiter")
            )
            table = study.repeat(options.repetitions, options.seed).compute()
            print("\nNonresponse", "depends on the replaced column" if follows else "is completely at random")
            print(table.round(3).to_string(index=False))
            print(table.groupby("rule").coverage.agg(["mean", "min", "max"]).round(4))


if __name__ == "__main__":
    main()
