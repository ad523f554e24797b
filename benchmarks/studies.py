"""The simulation studies, and the other evidence of bias, coverage and risk. Each part's table is kept in results/."""

from collections.abc import Callable, Sequence
from functools import partial
from inspect import signature
from typing import Any

import audits
import bias
import leaves
import planning
import risk_utility
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from distributed import as_completed
from parts import Part, run_parts
from public_data import DATA

from censussyn.compute.executor import connect
from censussyn.studies import plots
from censussyn.studies.simulation import STUDIES, run_study


def saving_each(part: Part, label: str, graphs: Sequence[Delayed]) -> list[Any]:
    """Computes the trials that have no saved result. A trial's random numbers depend on its number alone."""
    names = [f"{label}, task {number}" for number in range(len(graphs))]
    if left := {name: graph for name, graph in zip(names, graphs, strict=True) if not part.has(name)}:
        print(f"{label}: {len(left)} of {len(graphs)} tasks to run", flush=True)
        with connect(CPU_COUNT) as client:
            assert client
            running = dict(zip(client.compute(list(left.values())), left, strict=True))
            for future in as_completed(running):
                part.save(running[future], future.result())
    return [part.load(name) for name in names]


def simulate(name: str, part: Part) -> None:
    """What `censussyn simulate` prints."""
    if not part.has("table"):
        given = {"records": part.size("records", None), "data": DATA}
        taken = signature(STUDIES[name]).parameters
        study = STUDIES[name](**{key: value for key, value in given.items() if value and key in taken})
        table = run_study(study, partial(saving_each, part), part.size("repetitions", None))
        part.save("table", f"{study.remark}\n{plots.to_text(table)}".strip())
    part.say(part.load("table"))


PARTS: dict[str, Callable[[Part], None]] = {
    **{name: partial(simulate, name) for name in STUDIES},
    "leaves": leaves.measure,
    "bias": bias.measure,
    "planning": planning.measure,
    "risk-utility": risk_utility.measure,
    **audits.PARTS,
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
