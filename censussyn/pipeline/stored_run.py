"""A run that keeps everything in its output folder, so that a later process can take it up."""

import hashlib
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from dask.delayed import Delayed
from dask.tokenize import tokenize

from censussyn.assessment.remedies import warnings_of
from censussyn.assessment.report import NOTHING_JUDGED
from censussyn.assessment.self_check import check_tables, public_lists
from censussyn.compute.checkpoints import Checkpoints, own_version
from censussyn.compute.executor import Executor
from censussyn.compute.graphs import checkpointed, map_tasks
from censussyn.errors import InputError, Stopped
from censussyn.ingest.census import Census
from censussyn.ingest.findings import Findings
from censussyn.ingest.ingestion import ingest
from censussyn.io import paths
from censussyn.io.paths import AnyPath
from censussyn.io.readers.files import find_files
from censussyn.io.readers.frames import DataFrame
from censussyn.io.signing import Signer
from censussyn.io.store import Store
from censussyn.io.writers.codebook import release_readme
from censussyn.pipeline.assessing import RunFiles, assess_release
from censussyn.pipeline.checking import checked_plan, summarize_plan
from censussyn.pipeline.output import Output
from censussyn.pipeline.stages import STAGES, Fit, Run
from censussyn.planning.plan import Plan
from censussyn.query import checksums
from censussyn.randomness import Stream
from censussyn.spec.model import LimitsSpec, Spec
from censussyn.synthesis.model_set import FittedModels, Traces
from censussyn.synthesis.populations import write_populations
from censussyn.synthesis.release import write_release
from censussyn.synthesis.step4_sample import Sample

_FIT_LABELS = {"imputations": "Fitting models for the gaps", "replacements": "Fitting models for replacements"}
_LEAST_FOR_THREADS = 1_000
"""Drawing fewer records is nearly all Python, so a second thread would only contend for the interpreter."""


@dataclass(frozen=True, repr=False)
class RunInput:
    spec: Spec
    folder: Path
    """Where the specification's relative paths start."""
    data: "DataFrame | None" = None

    def fingerprint(self) -> str:
        """It changes with anything that would change the release."""
        spec = self.spec
        named = [spec.households.path] if spec.households else []
        if self.data is None:
            named += [spec.input.path, spec.input.codebook]
        files = [(file.path, file.version) for path in named if path for file in find_files(path, self.folder)]
        settings = spec.model_dump(exclude={"assess": {"limits"}})
        return hashlib.sha256(repr([settings, files, tokenize(self.data), own_version()]).encode()).hexdigest()


class StoredRun(Run):
    compute: Executor

    def __init__(self, given: RunInput, output: Output, executor: Executor) -> None:
        self.output, self.compute, self._given, self._spec = output, executor, given, given.spec
        if not paths.exists(file := output.work / "seed"):
            seed = secrets.token_hex(16) if self._spec.seed is None else str(self._spec.seed)
            paths.write(file, seed.encode(), flush=True)
        self.stream = Stream.from_seed(paths.read(file).decode())
        identity = output.manifest["run"], output.manifest["fingerprint"]
        self._signer = Signer.of_user(executor.reporter.warn).within(*identity)

    def execute(self, stage: str) -> None:
        """Run a stage unless the manifest has it as finished. Its finished tasks are not done again."""
        finished = self.output.manifest["stages"]
        self.output.check_lock()
        if stage not in finished:
            start, self._working = time.monotonic(), self.output.scratch / "stages" / stage
            checkpoints = Checkpoints(self._working / "journal", self._signer.within(stage))
            self.compute = replace(self.compute, checkpoints=checkpoints)
            STAGES[stage](self)
            finished[stage] = {"seconds": round(time.monotonic() - start, 2)}
            self.output.save_manifest()
            # A task whose worker was given up for dead may still be writing here.
            with suppress(Stopped):
                paths.remove(self._working)

    @cached_property
    def census(self) -> Census:
        return Census.of_store(Store.open(self.output.work / "census.zarr", "census"))

    @cached_property
    def plan(self) -> Plan:
        return self._signer.load(self.output.scratch / "plan")

    @property
    def spills(self) -> AnyPath:
        return self._working / "sampled"

    def read_input(self) -> None:
        findings, path, given = Findings(), self.output.work / "census.zarr", self._given
        with findings.collecting():
            ingest(given.spec, given.folder, path, self._working / "parsed", self.compute, findings, given.data)
            if given.fingerprint() != self.output.manifest["fingerprint"]:
                raise InputError("The input changed while it was being read. Run again when it is at rest.")
            self._signer.save(self.output.scratch / "findings", findings, flush=True)
            return
        findings.raise_problems()

    def settle_plan(self) -> None:
        findings = self._signer.load(self.output.scratch / "findings")
        plan = checked_plan(self._spec, self.census, self.compute, findings)
        remedy = "Make room"
        if self._spec.stores_populations:
            remedy += ", or set output.populations = false and pass --overwrite"
        paths.check_room(self.output.root, plan.disk_bytes - plan.census_bytes, "The run needs up to", remedy)
        for warning in findings.warnings:
            self.compute.reporter.warn(warning)
        self._signer.save(self.output.scratch / "plan", plan, flush=True)
        self.output.manifest |= {
            "censussyn": own_version(),
            "specification": self._spec.model_dump(exclude={"seed"}, exclude_none=True),
            "plan": vars(summarize_plan(plan, findings)),
        }

    def _models_folder(self, fit: Fit) -> AnyPath:
        return self.output.scratch / "imputations" if fit == "imputations" else self.output.work / "models"

    def keep_models(self, fit: Fit, fitted: list[Delayed]) -> list[Traces]:
        saved = checkpointed(_save_models, [(one,) for one in fitted], self._models_folder(fit), self._signer)
        return self.compute(_FIT_LABELS[fit], saved)

    def models(self, fit: Fit) -> list[Delayed]:
        folder = self._models_folder(fit)
        return map_tasks(self._signer.load, [(folder / f"{l}.pickle",) for l in range(self.plan.copies[0])])

    def note_chains(self, traces: dict[str, list[list[float]]], unmixed: list[str]) -> None:
        self.output.manifest["traces"] = traces
        if unmixed:
            self._warn(
                f"The chains have not mixed for {', '.join(map(repr, unmixed))}. Raise impute.sweeps, or drop one of "
                "two columns that nearly determine each other. The traces are in the manifest."
            )

    def _warn(self, warning: str) -> None:
        self.output.manifest["plan"]["warnings"].append(warning)
        self.compute.reporter.warn(warning)

    def check_tables(self, fitted: list[Delayed]) -> None:
        plan = self.plan
        checks = check_tables(self.census, plan, self.model_set, fitted, self.compute)
        self.output.manifest["self_check"] = checks
        for warning in warnings_of(checks, plan):
            self._warn(warning)

    def _for_drawing(self, records: int) -> Executor:
        return replace(self.compute, threads=1) if records < _LEAST_FOR_THREADS else self.compute

    def write_populations(self, fitted: list[Delayed]) -> None:
        path = self.output.work / "populations.zarr"
        write_populations(path, self.census, self.plan, self.model_set, fitted, self._for_drawing(self.plan.records))

    def write_release(self, sample: Sample, fitted: list[Delayed]) -> None:
        path, drafts = self.output.staged / "sample.zarr", self._working / "drawn"
        lists = public_lists(self.output.manifest["self_check"], self.plan)
        compute = self._for_drawing(sum(sample.lengths))
        store, fallbacks = write_release(
            path, drafts, sample, self.census.block_size, self.plan, self.model_set, fitted, compute, lists
        )
        self.output.manifest["fallbacks"] = fallbacks.rows()
        for warning in fallbacks.warnings():
            self._warn(warning)
        paths.write(self.output.staged / "README.md", release_readme(store).encode())
        checksums.write_list(store, ["README.md"], self.compute)

    def assess(self) -> None:
        if given := self._spec.assess:
            self.output.manifest["specification"]["assess"] = given.model_dump(exclude_none=True)  # with today's limits
            self.output.save_manifest()
            files = RunFiles(self.output.work, self.output.staged, self.output.manifest)
            fitted = self.models("replacements")[0]
            assess_release(given, self.plan, self.model_set, fitted, files, self._working, self.compute).enforce()
            if given.limits == LimitsSpec():
                self._warn(NOTHING_JUDGED)

    def publish(self) -> None:
        self.output.publish(self.compute)


def _save_models(fitted: FittedModels, folder: AnyPath, signer: Signer) -> Traces:
    signer.save(folder / f"{fitted.l}.pickle", fitted, flush=True)
    return fitted.traces
