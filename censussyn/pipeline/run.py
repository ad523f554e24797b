"""The stages of a release, in their one order. The command and the Prefect flow both go through here."""

import hashlib
import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask.delayed import Delayed
from dask.tokenize import tokenize

from censussyn.errors import Damaged, InputError, LimitExceeded, Stopped
from censussyn.graphs import each, lasting
from censussyn.io import checksums, places, scratch
from censussyn.io.codebook import release_readme
from censussyn.io.files import find_files
from censussyn.io.places import Place
from censussyn.io.store import Store
from censussyn.pipeline.assessing import assess_release
from censussyn.pipeline.checking import Summary, checked_plan
from censussyn.pipeline.executor import Executor, connect
from censussyn.pipeline.journal import Journal, own_version
from censussyn.pipeline.output import Output, claim
from censussyn.pipeline.reporting import Reporter
from censussyn.query.release import Release, open_release
from censussyn.randomness import Stream
from censussyn.spec.load import SpecSource, valid_spec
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

    def __init__(self, spec: Spec, folder: Path, output: Output, executor: Executor, data: Any) -> None:
        self.output, self._spec, self._folder, self._data = output, spec, folder, data
        self._compute, self._reporter = executor, executor.reporter
        if not places.exists(seed := output.work / "seed"):
            places.write(seed, (secrets.token_hex(16) if spec.seed is None else str(spec.seed)).encode(), flush=True)
        self._stream = Stream.from_seed(places.read(seed).decode())

    def execute(self, stage: str) -> None:
        finished = self.output.manifest["stages"]
        self.output.check_lock()
        if stage not in finished:
            start, self._working = time.monotonic(), self.output.scratch / "stages" / stage
            self._compute = replace(self._compute, journal=Journal(self._working / "journal"))
            STAGES[stage](self)
            finished[stage] = {"seconds": round(time.monotonic() - start, 2)}
            self.output.save_manifest()
            # A task whose worker was given up for dead may still be writing here.
            with suppress(Stopped):
                places.remove(self._working)

    def _ingest(self) -> None:
        findings, path = Findings(), self.output.work / "census.zarr"
        with findings.collecting():
            ingest(self._spec, self._folder, path, self._working / "parsed", self._compute, findings, self._data)
            if _fingerprint(self._spec, self._folder, self._data) != self.output.manifest["fingerprint"]:
                raise InputError("The input changed while it was being read. Run again when it is at rest.")
            scratch.save(self.output.scratch / "findings", findings, flush=True)
            return
        findings.raise_problems()

    def _plan(self) -> None:
        findings = scratch.load(self.output.scratch / "findings")
        plan = checked_plan(self._spec, self._census(), self._compute, findings)
        remedy = (
            "Make room" + ", or set output.populations = false and pass --overwrite" * self._spec.stores_populations
        )
        places.check_room(self.output.root, plan.disk_bytes - plan.census_bytes, "The run needs up to", remedy)
        for warning in findings.warnings:
            self._reporter.warn(warning)
        scratch.save(self.output.scratch / "plan", plan, flush=True)
        self.output.manifest |= {
            "censussyn": own_version(),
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
        census, (plan, recipe), folder = self._census(), self._recipe(), self._working
        blocks = sampled_blocks(census, plan, self._stream, self._compute, folder / "sampled")
        fitted = _load_models(self.output.work / "models", plan)
        path = self.output.staged / "sample.zarr"
        store = write_release(path, folder / "drawn", blocks, census.block_size, plan, recipe, fitted, self._compute)
        places.write(self.output.staged / "README.md", release_readme(store).encode())
        checksums.write_list(store, ["README.md"], self._compute)

    def _assess(self) -> None:
        if given := self._spec.assess:
            output, (plan, recipe) = self.output, self._recipe()
            where = output.work, output.staged, output.manifest, self._working
            assess_release(given, plan, recipe, *where, self._compute).enforce()

    def _publish(self) -> None:
        self.output.publish(self._compute)

    def _census(self) -> Census:
        return Census.of_store(Store.open(self.output.work / "census.zarr", "census"))

    def _recipe(self) -> tuple[Plan, Recipe]:
        plan = scratch.load(self.output.scratch / "plan")
        return plan, Recipe.of(plan, self._stream)

    def _save_models(self, label: str, fitted: list[Delayed], folder: Place) -> list[dict[str, list[float]]]:
        return self._compute(label, lasting(_save_model, [(one,) for one in fitted], folder))


def _save_model(fitted: Fitted, folder: Place) -> dict[str, list[float]]:
    scratch.save(folder / f"{fitted.l}.pickle", fitted, flush=True)
    return fitted.traces


def _load_models(folder: Place, plan: Plan) -> list[Delayed]:
    return each(scratch.load, [(folder / f"{l}.pickle",) for l in range(plan.copies[0])])


STAGES: dict[str, Callable[[Run], None]] = {
    "ingest": Run._ingest,
    "plan": Run._plan,
    "fit-imputations": Run._fit_imputations,
    "fit-replacements": Run._fit_replacements,
    "populations": Run._populations,
    "sample": Run._sample,
    "assess": Run._assess,
    "publish": Run._publish,
}


def run_spec(
    spec: Spec,
    folder: Path,
    out: str | os.PathLike[str],
    *,
    reporter: Reporter,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    data: Any = None,
    execute: Callable[[Run, str], None] = Run.execute,
) -> Place:
    """Returns the release's folder. An orchestrator passes its own `execute` to wrap each stage."""
    root, fingerprint = places.place_of(out), _fingerprint(spec, folder, data)
    with connect(workers, scheduler) as client, claim(root, fingerprint, overwrite) as output:
        try:
            job = Run(spec, folder, output, Executor(client, reporter), data)
            for stage in STAGES:
                execute(job, stage)
        except Damaged as error:
            raise Stopped(
                f"{str(error).removesuffix(Damaged.ADVICE)} If every worker sees the output at the "
                f"same path, its files are lost: delete {output.work} and start again."
            ) from None
        except LimitExceeded as error:
            raise LimitExceeded(f"Nothing was published. {error}") from None
        except Stopped as error:
            raise Stopped(f"{error} Finished work is kept: the same command continues the run.") from None
    return output.release


def _fingerprint(spec: Spec, folder: Path, data: Any) -> str:
    paths = [spec.households and spec.households.path, *([spec.input.path, spec.input.codebook] * (data is None))]
    files = [(file.path, file.version) for path in paths if path for file in find_files(path, folder)]
    return hashlib.sha256(repr([spec.model_dump(), files, tokenize(data), own_version()]).encode()).hexdigest()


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
    An interrupted run continues after its last finished blocks. `out` may be an S3 URL.
    """
    reporter = Reporter() if progress else Reporter(say=None)
    return open_release(
        run_spec(
            *valid_spec(spec),
            out,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            reporter=reporter,
            data=data,
        )
    )
