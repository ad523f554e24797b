"""The commands that simulate and plan."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from censussyn.errors import InputError
from censussyn.io.writers.tables import FORMATS, to_aligned
from censussyn.studies import planning, plots, simulation

_CHOICES_SHOWN = 5
_SIZES = ["m1", "m2", "m3"]


def simulate(options: Namespace) -> None:
    settings = {
        name: getattr(options, name) for name in ("repetitions", "records", "data", "seed", "workers", "scheduler")
    }
    if options.plot and Path(options.plot).suffix not in (".png", ".svg", ".pdf"):
        raise InputError("The name of the plot must end in .png, .svg or .pdf.")
    table = simulation.simulate(options.study, progress=not options.quiet, **settings)
    print(plots.to_text(table) if options.format == "table" else FORMATS[options.format](table), end="")
    if options.plot:
        plots.plot_study(table, options.plot)


def plan(options: Namespace) -> None:
    settings = {name: getattr(options, name) for name in ("budget", "workers", "scheduler")}
    table = planning.plan(options.spec, progress=not options.quiet, **settings)
    print(_plan_as_text(table) if options.format == "table" else FORMATS[options.format](table), end="")


def _plan_as_text(table: pd.DataFrame) -> str:
    choices = table.groupby([*_SIZES, "copies", "current"], sort=False).over_least.agg(["mean", "max"]).reset_index()
    choices = choices[(choices.index < _CHOICES_SHOWN) | choices.current]
    excess = {f"{name} excess": (choices[name] - 1).map("{:.1%}".format) for name in ("mean", "max")}
    ranked = choices[[*_SIZES, "copies"]].assign(
        **excess, note=choices.current.map({True: "as specified now", False: ""})
    )
    best = table[table.recommended]
    widths = {"estimand": best.estimand.to_numpy(), "recommended": best.width.to_numpy()}
    widths |= {"as specified now": table.width[table.current].to_numpy(), "note": ""}
    return (
        "Recommended: m1 = {}, m2 = {}, m3 = {}\n\n".format(*best[_SIZES].iloc[0])
        + f"How much wider the intervals would be than with unlimited copies:\n{to_aligned(ranked)}\n"
        + f"Predicted widths:\n{to_aligned(pd.DataFrame(widths))}"
    )
