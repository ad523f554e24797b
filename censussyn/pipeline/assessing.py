"""Assessing a run's output: as one of its stages, or afterwards."""

import json
import os
import uuid
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from dask.delayed import Delayed

from censussyn.assessment.measuring import measure
from censussyn.assessment.result import Assessment, store_assessment
from censussyn.compute.executor import Executor, connect
from censussyn.compute.graphs import Compute, broadcast
from censussyn.compute.reporting import Reporter
from censussyn.errors import InputError
from censussyn.ingest.census import Census
from censussyn.ingest.findings import Findings
from censussyn.io import paths
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.pipeline.output import WAITING, discard
from censussyn.planning.plan import Plan, make_plan
from censussyn.randomness import Stream
from censussyn.spec.load import validate
from censussyn.spec.model import AssessSpec, ColumnSpec, LimitsSpec, Spec
from censussyn.synthesis.model_set import ModelSet
from censussyn.synthesis.step1_parameters import draw_parameters

if TYPE_CHECKING:
    from distributed import Client


class RunFiles(NamedTuple):
    work: AnyPath
    """The confidential folder."""
    release: AnyPath
    manifest: dict[str, Any]


def assess_release(
    given: AssessSpec,
    plan: Plan,
    model_set: ModelSet,
    fitted: Delayed,
    files: RunFiles,
    working: AnyPath,
    compute: Compute,
    other_intruder: bool = False,
) -> Assessment:
    """Measure a release and store the findings.

    `fitted` has the first `l`'s models for the gaps. `working` takes working files, which the caller removes.
    """
    work, release, manifest = files
    census = Census.of_store(Store.open(work / "census.zarr", "census"))
    # The files are measured as they stand, even if the agency has edited them since they were listed.
    store = Store.open(release / "sample.zarr", "release", against_list=False)
    measured = measure(given, census, plan, model_set, store, fitted, working, compute)
    return store_assessment(measured, manifest, given.limits, work, other_intruder)


def _recorded_spec(manifest: dict[str, Any]) -> Spec:
    """The run's specification. The manifest spells out defaults, which a derived column may not have: drop them."""
    recorded, usual = manifest["specification"], ColumnSpec(type="number").model_dump(exclude={"type"})
    columns = {
        name: {key: value for key, value in column.items() if key not in usual or value != usual[key]}
        for name, column in recorded["columns"].items()
    }
    return validate(Spec, recorded | {"columns": columns})


def _find_run(out: str | os.PathLike[str]) -> RunFiles:
    """A run's files, from its folder or one inside it. A release that broke a limit is found where it was staged."""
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
    """Measure the disclosure risk and the utility of a run's release, against the confidential census.

    It writes `assessment.json` and `report.html` in `out/confidential`. A limit that is not met raises nothing here:
    see the result's `passed` and `enforce`.

    If the run has an `[assess]` table and `keys` or `targets` differ from it, the table's limits don't apply and the
    run's own files stay. The new files' names then begin with `other-`.

    Parameters
    ----------
    out : str or path
        The folder or S3 URL of a run, which holds `confidential/`.
    keys : sequence of str, optional
        The columns that an intruder knows (quasi-identifiers). By default those of the `[assess]` table, or else
        columns with names such as age, sex and region.
    targets : sequence of str, optional
        The columns that an intruder wants to learn. By default those of the `[assess]` table, or else the replaced
        columns.
    workers : int, optional
        Run on this many local processes. By default the work runs on the Dask client already connected, or on threads.
    scheduler : str, optional
        The address of a Dask scheduler to run on, in place of `workers`.
    progress : bool, default True
        Show the progress of each pass.

    Returns
    -------
    Assessment
        The findings, the path of the report, and whether the limits are met.

    Examples
    --------
    >>> assessment = cs.assess("out", keys=["region", "sex", "age"], progress=False)
    >>> assessment.findings["settings"]["targets"]
    ['income']
    >>> assessment.report.name
    'report.html'
    >>> assessment.passed  # this run sets no limits
    True
    """
    with connect(workers, scheduler) as client:
        return assess_run(out, keys, targets, client, Reporter() if progress else Reporter(say=None))


def assess_run(
    out: str | os.PathLike[str],
    keys: Sequence[str] | None,
    targets: Sequence[str] | None,
    client: "Client | None",
    reporter: Reporter,
) -> Assessment:
    """As `assess`, on a client that is already connected, or on threads if it is None."""
    work, _, manifest = files = _find_run(out)
    spec = _recorded_spec(manifest)
    asked = {name: names for name, names in (("keys", keys), ("targets", targets)) if names}
    given = validate(AssessSpec, (spec.assess or AssessSpec()).model_dump(exclude_none=True) | asked)
    if other := bool(spec.assess and given != spec.assess):
        given = given.model_copy(update={"limits": LimitsSpec()})
    if work.name != WAITING and paths.exists(waiting := work.with_name(WAITING)):
        reporter.warn(f"This is the published release. To assess the run that was to replace it, give {waiting}.")
    working, compute = work / f"assessing-{uuid.uuid4().hex}", Executor(client, reporter)
    census = Census.of_store(Store.open(work / "census.zarr", "census"))
    plan = make_plan(spec, census, compute, Findings())
    model_set = ModelSet.of(plan, Stream.from_seed(paths.read(work / "seed").decode()))
    # The stored models are pickles, which could run anyone's code. The seed gives the same ones again.
    (fitted,) = compute("Fitting models for the gaps", draw_parameters(census, plan, model_set)[:1])
    try:
        return assess_release(given, plan, model_set, broadcast(fitted), files, working, compute, other)
    finally:
        discard(working)
