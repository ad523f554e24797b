"""The stages of a release, in their one order. The command and the Prefect flow both go through here."""

import hashlib
import os
import secrets
import shutil
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dask.delayed import Delayed
from dask.tokenize import tokenize

from censussyn.errors import InputError
from censussyn.graphs import Compute, each
from censussyn.io import scratch
from censussyn.io.codebook import release_readme
from censussyn.io.files import find_files
from censussyn.io.store import Store
from censussyn.pipeline.checking import Summary, checked_plan, format_bytes
from censussyn.pipeline.cluster import Executor, connect
from censussyn.pipeline.output import Output, claim
from censussyn.pipeline.reporting import Reporter
from censussyn.query.release import Release, open_release
from censussyn.randomness import Stream
from censussyn.spec.load import SpecSource, load_spec
from censussyn.spec.model import Spec
from censussyn.stages.census import Census
from censussyn.stages.draws import Fitted
from censussyn.stages.findings import Findings
from censussyn.stages.fit import fit_imputations, fit_replacements
from censussyn.stages.ingest import ingest
from censussyn.stages.mixing import unmixed_columns
from censussyn.stages.plan import Plan
from censussyn.stages.populations import write_populations
from censussyn.stages.recipe import Recipe
from censussyn.stages.release import write_release
from censussyn.stages.sample import sampled_blocks


class Run:
    """A stage reads only what earlier stages stored, so it can be tried again or taken up by a later process."""

    def __init__(
        self, spec: Spec, folder: Path, output: Output, compute: Compute, reporter: Reporter, data: Any
    ) -> None:
        self.output, self._data = output, data
        self._spec, self._folder, self._compute, self._reporter = spec, folder, compute, reporter
        seed = output.work / "seed"
        if not seed.exists():
            seed.write_text(secrets.token_hex(16) if spec.seed is None else str(spec.seed), encoding="utf-8")
        self._stream = Stream.from_seed(seed.read_text(encoding="utf-8"))

    def execute(self, stage: str) -> None:
        finished = self.output.manifest["stages"]
        if stage not in finished:
            start = time.monotonic()
            STAGES[stage](self)
            finished[stage] = {"seconds": round(time.monotonic() - start, 2)}
            self.output.save_manifest()

    def _ingest(self) -> None:
        findings = Findings()
        with findings.collecting():
            ingest(self._spec, self._folder, self.output.work, self._compute, findings, self._data)
            scratch.save(self.output.scratch / "findings", findings)
            return
        findings.raise_problems()

    def _plan(self) -> None:
        findings = scratch.load(self.output.scratch / "findings")
        plan = checked_plan(self._spec, self._census(), self._compute, findings)
        if plan.disk_bytes > (free := shutil.disk_usage(self.output.work).free):
            raise InputError(
                f"The run needs up to {format_bytes(plan.disk_bytes)}, and {self.output.root} has "
                f"{format_bytes(free)} free. Make room, or set output.populations = false."
            )
        for warning in findings.warnings:
            self._reporter.warn(warning)
        scratch.save(self.output.scratch / "plan", plan)
        self.output.manifest |= {
            "censussyn": version("censussyn"),
            "specification": self._spec.model_dump(exclude={"seed"}, exclude_none=True),
            "plan": vars(Summary.of(plan, findings)),
        }

    def _fit_imputations(self) -> None:
        plan, recipe = self._recipe()
        fitted = fit_imputations(self._census(), plan, recipe)
        chains = self._save_models("Fitting models for the gaps", fitted, self.output.scratch / "imputations")
        traces = self.output.manifest["traces"] = {name: [chain[name] for chain in chains] for name in chains[0]}
        if unmixed := unmixed_columns(traces, same_records=recipe.pilot_size >= plan.records):
            warning = (
                f"The chains have not mixed for {', '.join(map(repr, unmixed))}. Raise impute.sweeps, or drop one of "
                "two columns that nearly determine each other. The traces are in the manifest."
            )
            self.output.manifest["plan"]["warnings"].append(warning)
            self._reporter.warn(warning)

    def _fit_replacements(self) -> None:
        plan, recipe = self._recipe()
        imputations = _load_models(self.output.scratch / "imputations", plan)
        fitted = fit_replacements(self._census(), plan, recipe, imputations)
        self._save_models("Fitting models for replacements", fitted, self.output.work / "models")

    def _populations(self) -> None:
        if self._spec.stores_populations:
            plan, recipe = self._recipe()
            fitted = _load_models(self.output.work / "models", plan)
            write_populations(
                self.output.work / "populations.zarr", self._census(), plan, recipe, fitted, self._compute
            )

    def _sample(self) -> None:
        census, (plan, recipe), folder = self._census(), self._recipe(), self.output.scratch
        blocks = sampled_blocks(census, plan, self._stream, self._compute, folder / "sampled")
        fitted = _load_models(self.output.work / "models", plan)
        path = folder / "staged" / "sample.zarr"
        store = write_release(path, folder / "drawn", blocks, census.block_size, plan, recipe, fitted, self._compute)
        (path.parent / "README.md").write_text(release_readme(store), encoding="utf-8")

    def _publish(self) -> None:
        self.output.publish(self.output.scratch / "staged")

    def _census(self) -> Census:
        return Census.of_store(Store.open(self.output.work / "census.zarr", "census"))

    def _recipe(self) -> tuple[Plan, Recipe]:
        plan = scratch.load(self.output.scratch / "plan")
        return plan, Recipe.of(plan, self._stream)

    def _save_models(self, label: str, fitted: list[Delayed], folder: Path) -> list[dict[str, list[float]]]:
        return self._compute(label, each(_save_model, [(one,) for one in fitted], folder))


def _save_model(fitted: Fitted, folder: Path) -> dict[str, list[float]]:
    scratch.save(folder / f"{fitted.l}.pickle", fitted)
    return fitted.traces


def _load_models(folder: Path, plan: Plan) -> list[Delayed]:
    return each(scratch.load, [(folder / f"{l}.pickle",) for l in range(plan.copies[0])])


STAGES: dict[str, Callable[[Run], None]] = {
    "ingest": Run._ingest,
    "plan": Run._plan,
    "fit-imputations": Run._fit_imputations,
    "fit-replacements": Run._fit_replacements,
    "populations": Run._populations,
    "sample": Run._sample,
    "publish": Run._publish,
}


def run_stages(
    spec: SpecSource,
    out: str | os.PathLike[str],
    *,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    reporter: Reporter,
    data: Any = None,
    execute: Callable[[Run, str], None] = Run.execute,
) -> Path:
    """Returns the release's folder. An orchestrator passes its own `execute` to wrap each stage."""
    draft = load_spec(spec)
    if draft.spec is None or draft.problems:
        raise InputError(*draft.problems)
    if "://" in str(out):
        raise InputError("The output must be a folder on a file system that every worker shares.")
    paths = [draft.spec.input.path if data is None else None, draft.spec.households and draft.spec.households.path]
    files = [(file.path, file.version) for path in paths if path for file in find_files(path, draft.folder)]
    files.append(("data", tokenize(data)))
    fingerprint = hashlib.sha256(repr([draft.spec.model_dump(), files, version("censussyn")]).encode()).hexdigest()
    with claim(Path(out).absolute(), fingerprint, overwrite) as output, connect(workers, scheduler) as client:
        job = Run(draft.spec, draft.folder, output, Executor(client, reporter), reporter, data)
        for stage in STAGES:
            execute(job, stage)
    return output.release


def run(
    spec: SpecSource,
    out: str | os.PathLike[str],
    *,
    data: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Release:
    """Make a release in `out/release`, keep what is confidential in `out/confidential`, and open the release.

    `spec` is a TOML file, or a dictionary of the same shape. `data` is a pandas or Dask DataFrame to use in place
    of `input.path`. The work runs on `workers` local processes, or at
    `scheduler`, or on the Dask client already connected, or else on this process's threads.
    An interrupted run continues from its last finished stage.
    """
    reporter = Reporter() if progress else Reporter(say=None)
    return open_release(
        run_stages(spec, out, workers=workers, scheduler=scheduler, overwrite=overwrite, reporter=reporter, data=data)
    )
