"""The `censussyn` command. It imports nothing heavy until a subcommand runs."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from censussyn.errors import InputError, LimitExceeded
from censussyn.text import printable

MODELS = ("ols", "logit", "poisson")
ESTIMATORS = (
    "mean",
    "total",
    "proportion",
    "ratio",
    "median",
    "quantile",
    "crosstab",
    "correlation",
    *MODELS,
    "r_squared",
)
STUDIES = (
    *("reiter-2003", "reiter-2004", "si-reiter-simple", "si-reiter-stratified", "si-reiter-copies"),
    *("si-reiter-one-stage", "kinney-reiter", "rules", "rules-wide", "tests", "surveys", "households"),
    *("census-income", "acs-excerpt"),
)
INPUT_OPTIONS = ("encoding", "delimiter", "decimal", "sheet", "codebook")
FAILED, BAD_INPUT, OVER_LIMIT, INTERRUPTED = 1, 2, 3, 130


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print("censussyn", import_module("censussyn").__version__)
        parser.exit()


def _add_cluster(command: argparse.ArgumentParser, default: str = "on threads") -> None:
    where = command.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help=f"run on N local processes (default: {default})")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def _add_format(command: argparse.ArgumentParser) -> None:
    command.add_argument("--format", choices=("table", "csv", "json"), default="table")


def _add_quiet(command: argparse.ArgumentParser) -> None:
    command.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _add_domain(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--by", action="extend", nargs="+", default=[], metavar="COLUMN", help="columns or conditions to group by"
    )
    command.add_argument("--where", metavar="CONDITION", help='the domain, such as "age >= 18"')
    command.add_argument("--rule", metavar="NAME", help="the combining rule (default: the release's own)")


def _add_single_cluster(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--single-cluster",
        choices=("adjust", "average", "certainty"),
        help="the variance of a stratum with one cluster (default: adjust)",
    )


def _add_interval(command: argparse.ArgumentParser) -> None:
    command.add_argument("--level", type=float, default=0.95, help="the confidence level (default: 0.95)")
    command.add_argument(
        "--details", action="store_true", help="show where each variance comes from, and the missing information"
    )
    command.add_argument("--plot", metavar="FILE", help="also draw the intervals, as .png, .svg or .pdf")


def _add_audit(audit: argparse.ArgumentParser) -> None:
    add = audit.add_argument
    add("tables", nargs="+", metavar="TABLE", help="the files of a wide table, a long one, or QCEW's")
    add("-o", "--out", required=True, metavar="DIR", help="the folder for the findings")
    add("--hierarchy", metavar="FILE", help="each total's parts, in TOML (default: 'total' is the sum of the rest)")
    add("--truth", action="extend", nargs="+", metavar="TABLE", help="the same with nothing suppressed, to score by")
    add("--protection", type=float, default=0.1, metavar="SHARE", help="flag cells told this closely (default: 0.1)")
    add("--non-negative", action="store_true", help="keep the main estimates and imputations at 0 or more too")
    add("--seasonal", action="store_true", help="give each series an effect for each quarter or month")
    add("--rounding", type=float, metavar="UNIT", help="what figures are rounded to; 0 if exact (default: detected)")
    add("--measure", choices=("wages", "employment"), help="of QCEW files (default: wages)")
    add("--suppressed", action="append", metavar="MARK", help="what marks a suppressed cell (default: S, D, C, X, *)")
    add("--chains", type=int, default=4, metavar="N", help="(default: 4)")
    add("--iterations", type=int, default=10_000, metavar="N", help="in each chain; half are kept (default: 10000)")
    add("--imputations", type=int, default=100, metavar="N", help="the completed tables to store (default: 100)")
    add("--seed", type=int, default=1)
    add("--overwrite", action="store_true", help="replace an earlier audit in DIR")
    for shared in (_add_quiet, _add_dialect, _add_format, _add_cluster):
        shared(audit)


def _add_dialect(command: argparse.ArgumentParser) -> None:
    command.add_argument("--encoding", help="the file's encoding, where it can't be told")
    command.add_argument("--decimal", choices=(".", ","), help="the file's decimal mark, where it can't be told")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="censussyn",
        description="Make a synthetic release from a census, and query it with intervals that cover.",
        epilog="To see it all work: censussyn demo demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        added.set_defaults(module=module)
        return added

    demo = command("demo", "demo", "simulate a census, release it and run example queries")
    demo.add_argument("folder", metavar="DIR")
    demo.add_argument("--overwrite", action="store_true", help="replace an earlier demo in DIR")

    init = command("init", "agency", "draft a specification from a data file")
    init.add_argument("data", metavar="DATA")
    init.add_argument("-o", "--out", metavar="SPEC", help="the file to write (default: standard output)")
    init.add_argument("--overwrite", action="store_true", help="replace SPEC if it exists")
    for key in INPUT_OPTIONS:
        init.add_argument(f"--{key}", help=f"as input.{key} in a specification")

    check = command("check", "agency", "list the problems in a specification and its data, or else the plan")
    check.add_argument("spec", metavar="SPEC")
    check.add_argument("--format", choices=("table", "json"), default="table")

    run = command("run", "agency", "make a release")
    run.add_argument("spec", metavar="SPEC")
    run.add_argument("-o", "--out", required=True, help="the folder or S3 URL for release/ and confidential/")
    run.add_argument("--overwrite", action="store_true", help="replace an earlier output, once the new one is whole")
    _add_quiet(run)
    _add_cluster(run)

    assess = command("assess", "agency", "measure a release's disclosure risk and utility, and write a report")
    assess.add_argument("outputs", nargs="+", metavar="OUT", help="a run's folder; several are compared")
    for name, words in (("keys", "what an intruder knows"), ("targets", "what they want")):
        assess.add_argument(f"--{name}", action="extend", nargs="+", metavar="COLUMN", help=words)
    assess.add_argument("--plot", metavar="FILE", help="risk against utility (default: beside the first report)")
    for add in (_add_quiet, _add_format, _add_cluster):
        add(assess)

    _add_audit(command("audit", "audit", "find how closely a table's suppressed cells can be told"))

    plan = command("plan", "studies", "recommend m1, m2 and m3 from a pilot run")
    plan.add_argument("spec", metavar="SPEC")
    plan.add_argument("--budget", type=int, metavar="COPIES", help="the most copies (default: the specification's)")
    for add in (_add_quiet, _add_format, _add_cluster):
        add(plan)

    simulate = command("simulate", "studies", "repeat a release, and report how its intervals cover")
    simulate.add_argument("study", metavar="STUDY", help=f"a specification, or one of: {', '.join(STUDIES)}")
    simulate.add_argument("--repetitions", type=int, metavar="N", help="(default: the study's own)")
    simulate.add_argument("--records", type=int, metavar="N", help="the size of the census, to shrink a slow study")
    simulate.add_argument(
        "--data",
        metavar="DIR",
        help="the folder of public data (default: $CENSUSSYN_PUBLIC_DATA, or else ../shared/data)",
    )
    simulate.add_argument("--seed", type=int, default=1)
    simulate.add_argument("--plot", metavar="FILE", help="also draw the figures, as .png, .svg or .pdf")
    _add_quiet(simulate)
    _add_format(simulate)
    _add_cluster(simulate, "a process for each core")

    national = command("simulate-census", "national", "write a simulated national census and its specification")
    national.add_argument("folder", metavar="DIR")
    national.add_argument("--records", type=int, required=True, metavar="N", help="the number of persons")
    national.add_argument("--seed", type=int, default=1, help="another seed gives another population (default: 1)")
    national.add_argument("--overwrite", action="store_true", help="replace an earlier simulated census in DIR")

    query = command("query", "analyst", "estimate from a release")
    query.add_argument("release", metavar="RELEASE")
    query.add_argument("estimator", choices=ESTIMATORS)
    query.add_argument(
        "target",
        nargs="+",
        metavar="TARGET",
        help="a column, an expression or a formula; two for ratio, crosstab and correlation",
    )
    query.add_argument("--q", type=float, action="extend", nargs="+", help="the quantiles, as shares (default: 0.5)")
    query.add_argument("--share", choices=("cell", "row", "column"), help="a crosstab's shares (default: cell)")
    query.add_argument(
        "--contrast", action="append", default=[], metavar="EXPRESSION", help='a function of the rows, such as "M - F"'
    )
    query.add_argument("--deff", action="store_true", help="show the design effect of a mean, total, share or ratio")
    for add in (_add_domain, _add_single_cluster, _add_interval, _add_format, _add_cluster):
        add(query)

    test = command("test", "analyst", "test a regression against a smaller one, or a table for independence")
    test.add_argument("release", metavar="RELEASE")
    test.add_argument("model", choices=(*MODELS, "independence"))
    test.add_argument("target", nargs="+", metavar="TARGET", help="the full formula, or a table's two columns")
    test.add_argument("--null", metavar="FORMULA", help="the smaller formula")
    test.add_argument("--method", choices=("wald", "lr"), help="Wald (the default), or likelihood ratio")
    test.add_argument("--where", metavar="CONDITION", help="the domain")
    for add in (_add_single_cluster, _add_format, _add_cluster):
        add(test)

    pool = command("pool", "analyst", "combine estimates made in other software")
    pool.add_argument("file", metavar="FILE", help="with the columns l, i, j, term, estimate and variance")
    pool.add_argument(
        "--rule", required=True, metavar="NAME", help="census, si-reiter, missing, partial, two-stage or full"
    )
    pool.add_argument("--fraction", type=float, help="the sampling fraction, if the variances don't allow for it")
    pool.add_argument("--df", type=float, help="the complete-data degrees of freedom (default: infinite)")
    for add in (_add_dialect, _add_interval, _add_format):
        add(pool)

    export = command("export", "analyst", "write the copies for other software")
    export.add_argument("release", metavar="RELEASE")
    export.add_argument("folder", metavar="DIR")
    export.add_argument("--to", choices=("csv", "parquet", "dta", "sav"), default="csv")
    export.add_argument("--stacked", action="store_true", help="one file, in place of one for each copy")
    export.add_argument(
        "--codes", choices=("sequential", "original"), default="sequential", help="original keeps the input's codes"
    )
    export.add_argument("--record-id", action="store_true", help="add _record, which links a record across copies")
    export.add_argument("--overwrite", action="store_true", help="replace files of the same names")
    _add_cluster(export)

    bundle = command("bundle", "bundle", "write everything that an analyst without Python needs")
    bundle.add_argument("release", metavar="RELEASE")
    bundle.add_argument("folder", metavar="DIR")
    bundle.add_argument(
        "--also", action="extend", nargs="+", default=[], choices=("parquet", "dta", "sav"), help="formats besides CSV"
    )
    bundle.add_argument("--overwrite", action="store_true", help="replace an earlier bundle in DIR")
    _add_cluster(bundle)

    serve = command("serve", "serve", "open a page for tables and regressions, on 127.0.0.1")
    serve.add_argument("release", metavar="RELEASE")
    serve.add_argument("--port", type=int, default=8050, metavar="N", help="0 takes any free port (default: 8050)")

    verify = command("verify", "analyst", "check every file of a release against its checksums")
    verify.add_argument("release", metavar="RELEASE", help="a release, or a run's confidential/populations.zarr")
    _add_cluster(verify)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    try:
        getattr(import_module(f"censussyn.cli.{options.module}"), options.command.replace("-", "_"))(options)
        sys.stdout.flush()
    except InputError as error:
        _complain(error)
        return BAD_INPUT
    except LimitExceeded as error:
        _complain(error)
        return OVER_LIMIT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _complain(error)
        return FAILED
    except KeyboardInterrupt:
        _complain("interrupted.")
        return INTERRUPTED
    return 0


def _complain(error: object) -> None:
    print(f"censussyn: {printable(error)}", file=sys.stderr)
