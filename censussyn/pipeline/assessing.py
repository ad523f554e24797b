"""Assessing a run's output: as one of its stages, or afterwards."""

import json
import os
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from dask.delayed import Delayed

from censussyn.assessment.measuring import measure
from censussyn.assessment.result import Assessment
from censussyn.compute.checkpoints import own_version
from censussyn.compute.executor import Executor, connect
from censussyn.compute.graphs import Compute, broadcast, call
from censussyn.compute.reporting import Reporter
from censussyn.errors import InputError, Stopped
from censussyn.ingest.census import Census
from censussyn.ingest.findings import Findings
from censussyn.io import paths, scratch
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.pipeline.output import WAITING
from censussyn.planning.plan import Plan, make_plan
from censussyn.randomness import Stream
from censussyn.spec.load import validate
from censussyn.spec.model import AssessSpec, ColumnSpec, LimitsSpec, Spec
from censussyn.synthesis.model_set import ModelSet
from censussyn.synthesis.step1_parameters import draw_parameters


class RunFiles(NamedTuple):
    work: AnyPath
    """The confidential folder."""
    release: AnyPath
    manifest: dict[str, Any]


def assess_release(
    given: AssessSpec,
    plan: Plan,
    model_set: ModelSet,
    files: RunFiles,
    working: AnyPath,
    compute: Compute,
    other_intruder: bool = False,
) -> Assessment:
    work, release, manifest = files
    census, store = (
        Census.of_store(Store.open(work / "census.zarr", "census")),
        Store.open(release / "sample.zarr", "release"),
    )
    fitted: Delayed = call(scratch.load, models := work / "models" / "0.pickle")
    if manifest["censussyn"] != own_version() or not paths.exists(models):  # another version's may not load
        fitted = broadcast(compute("Fitting models for the gaps", draw_parameters(census, plan, model_set)[:1])[0])
    measured = measure(given, census, plan, model_set, store, fitted, working, compute)
    return Assessment.stored(measured, manifest, given.limits, work, other_intruder)


def _recorded_spec(manifest: dict[str, Any]) -> Spec:
    """The manifest spells out defaults, some of which a derived column may not be given."""
    recorded, usual = manifest["specification"], ColumnSpec(type="number").model_dump(exclude={"type"})
    columns = {
        name: {key: value for key, value in column.items() if key not in usual or value != usual[key]}
        for name, column in recorded["columns"].items()
    }
    return validate(Spec, recorded | {"columns": columns})


def _find_run(out: str | os.PathLike[str]) -> RunFiles:
    """A release that broke a limit is still staged."""
    root = given = paths.path_of(out)
    if given.name in ("release", "confidential", WAITING) and not paths.exists(given / "confidential"):
        root = given.parent
    work = given if given.name == WAITING else root / "confidential"
    try:
        manifest = json.loads(paths.read(work / "manifest.json"))
    except (FileNotFoundError, ValueError):
        raise InputError(f"There is no run in {out}. Give the folder that holds confidential/.") from None
    if manifest.get("published"):
        return RunFiles(work, root / "release", manifest)
    if "sample" not in manifest["stages"]:
        raise InputError(f"The run in {out} has not drawn its release yet. Continue it first.")
    return RunFiles(work, work / "scratch" / manifest["run"] / "staged", manifest)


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
    work, _, manifest = files = _find_run(out)
    spec = _recorded_spec(manifest)
    asked = {name: names for name, names in (("keys", keys), ("targets", targets)) if names}
    given = validate(AssessSpec, (spec.assess or AssessSpec()).model_dump(exclude_none=True) | asked)
    if other := bool(spec.assess and given != spec.assess):
        given = given.model_copy(update={"limits": LimitsSpec()})
    if work.name != WAITING and paths.exists(waiting := work.with_name(WAITING)):
        reporter.warn(f"This is the published release. To assess the run that was to replace it, give {waiting}.")
    working, compute = work / f"assessing-{uuid.uuid4().hex}", Executor(client, reporter)
    plan = make_plan(spec, Census.of_store(Store.open(work / "census.zarr", "census")), compute, Findings())
    model_set = ModelSet.of(plan, Stream.from_seed(paths.read(work / "seed").decode()))
    try:
        return assess_release(given, plan, model_set, files, working, compute, other)
    finally:
        with suppress(Stopped):
            paths.remove(working)
