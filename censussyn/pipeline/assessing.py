"""Assessing a run's output: as one of its stages, or afterwards."""

import json
import os
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from dask.delayed import Delayed

from censussyn.assessment.measuring import measure
from censussyn.assessment.result import Assessment
from censussyn.errors import InputError, Stopped
from censussyn.graphs import Compute, call, shared
from censussyn.io import places, scratch
from censussyn.io.places import Place
from censussyn.io.store import Store
from censussyn.pipeline.executor import Executor, connect
from censussyn.pipeline.journal import own_version
from censussyn.pipeline.output import WAITING
from censussyn.pipeline.reporting import Reporter
from censussyn.randomness import Stream
from censussyn.spec.load import validate
from censussyn.spec.model import AssessSpec, ColumnSpec, LimitsSpec, Spec
from censussyn.stages.census import Census
from censussyn.stages.findings import Findings
from censussyn.stages.fit import fit_imputations
from censussyn.stages.plan import Plan, make_plan
from censussyn.stages.recipe import Recipe


def assess_release(
    given: AssessSpec,
    plan: Plan,
    recipe: Recipe,
    work: Place,
    release: Place,
    manifest: dict[str, Any],
    working: Place,
    compute: Compute,
    other_intruder: bool = False,
) -> Assessment:
    census, store = (
        Census.of_store(Store.open(work / "census.zarr", "census")),
        Store.open(release / "sample.zarr", "release"),
    )
    fitted: Delayed = call(scratch.load, models := work / "models" / "0.pickle")
    if manifest["censussyn"] != own_version() or not places.exists(models):  # another version's may not load
        fitted = shared(compute("Fitting models for the gaps", fit_imputations(census, plan, recipe)[:1])[0])
    measured = measure(given, census, plan, recipe, store, fitted, working, compute)
    return Assessment.stored(measured, manifest, given.limits, work, other_intruder)


def _recorded_spec(manifest: dict[str, Any]) -> Spec:
    """The manifest spells out defaults, some of which a derived column may not be given."""
    recorded, usual = manifest["specification"], ColumnSpec(type="number").model_dump(exclude={"type"})
    columns = {
        name: {key: value for key, value in column.items() if key not in usual or value != usual[key]}
        for name, column in recorded["columns"].items()
    }
    return validate(Spec, recorded | {"columns": columns})


def _find_run(out: str | os.PathLike[str]) -> tuple[Place, Place, dict[str, Any]]:
    """Its confidential folder, its release and its manifest. A release that broke a limit is still staged."""
    root = given = places.place_of(out)
    if given.name in ("release", "confidential", WAITING) and not places.exists(given / "confidential"):
        root = given.parent
    work = given if given.name == WAITING else root / "confidential"
    try:
        manifest = json.loads(places.read(work / "manifest.json"))
    except (FileNotFoundError, ValueError):
        raise InputError(f"There is no run in {out}. Give the folder that holds confidential/.") from None
    if manifest.get("published"):
        return work, root / "release", manifest
    if "sample" not in manifest["stages"]:
        raise InputError(f"The run in {out} has not drawn its release yet. Continue it first.")
    return work, work / "scratch" / manifest["run"] / "staged", manifest


def assess(
    out: str | os.PathLike[str],
    *,
    keys: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Assessment:
    """Measure a run's risk and utility, and write `assessment.json` and `report.html` in `out/confidential`.

    A limit that is not met raises nothing here: see the result's `passed`. Given other `keys` or `targets` than the
    run's `[assess]` table has, its limits don't apply and its files stay. The new ones' names begin with `other-`.
    """
    with connect(workers, scheduler) as client:
        return assess_run(out, keys, targets, client, Reporter() if progress else Reporter(say=None))


def assess_run(
    out: str | os.PathLike[str],
    keys: Sequence[str] | None,
    targets: Sequence[str] | None,
    client: Any,
    reporter: Reporter,
) -> Assessment:
    work, release, manifest = _find_run(out)
    spec = _recorded_spec(manifest)
    asked = {name: names for name, names in (("keys", keys), ("targets", targets)) if names}
    given = validate(AssessSpec, (spec.assess or AssessSpec()).model_dump(exclude_none=True) | asked)
    if other := bool(spec.assess and given != spec.assess):
        given = given.model_copy(update={"limits": LimitsSpec()})
    if work.name != WAITING and places.exists(waiting := work.with_name(WAITING)):
        reporter.warn(f"This is the published release. To assess the run that was to replace it, give {waiting}.")
    working, compute = work / f"assessing-{uuid.uuid4().hex}", Executor(client, reporter)
    plan = make_plan(spec, Census.of_store(Store.open(work / "census.zarr", "census")), compute, Findings())
    recipe = Recipe.of(plan, Stream.from_seed(places.read(work / "seed").decode()))
    try:
        return assess_release(given, plan, recipe, work, release, manifest, working, compute, other)
    finally:
        with suppress(Stopped):
            places.remove(working)
