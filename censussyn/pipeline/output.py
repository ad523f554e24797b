"""The output folder: who may write to it, what a run records there, and the moment of publishing."""

import json
import os
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from censussyn.compute.graphs import Compute, checkpointed
from censussyn.compute.locking import locked
from censussyn.errors import InputError, Stopped
from censussyn.io import paths
from censussyn.io.paths import AnyPath
from censussyn.io.store import FORMAT_VERSION
from censussyn.query import checksums

WAITING = "confidential.new"
"""Where a run works until it replaces an earlier, finished one."""
_MANIFEST = "manifest.json"
_RELEASE_MARKER = "sample.zarr/zarr.json"
"""Nothing opens a release that lacks this file."""


@dataclass
class Output:
    """An output folder that this run has locked."""

    root: AnyPath
    work: AnyPath
    """`confidential`, or a folder beside it while an earlier output waits to be replaced."""
    manifest: dict[str, Any]
    """The run's record, as JSON: its fingerprint, its finished stages, its plan, and whether it is published."""
    check_lock: Callable[[], None]
    """Raises if another run has taken the output over."""

    @property
    def release(self) -> AnyPath:
        return self.root / "release"

    @property
    def scratch(self) -> AnyPath:
        # Named for the run, since tasks of a killed run can still be writing to its own.
        return self.work / "scratch" / self.manifest["run"]

    @property
    def staged(self) -> AnyPath:
        """Where the release is written before it is published."""
        return self.scratch / "staged"

    def save_manifest(self) -> None:
        self.check_lock()
        # The standard library indents in Python, which takes seconds in a run of many columns.
        paths.write(path := self.work / _MANIFEST, to_json(self.manifest, indent=2) + b"\n", flush=True)
        if isinstance(path, Path):
            path.chmod(0o600)

    def publish(self, compute: Compute) -> None:
        """Make the release appear at one stroke, after all else is in place. If interrupted, it can be repeated."""
        self.manifest["publishing"] = True
        self.save_manifest()
        if isinstance(self.root, Path):
            with paths.trying("publish in", self.root):
                self._rename(self.root)
        elif not paths.exists(self.release / _RELEASE_MARKER):
            names = [name for name in paths.files_in(self.staged) if name != _RELEASE_MARKER]
            compute("Publishing", checkpointed(_copy, checksums.batches(names), self.staged, self.release))
            self.check_lock()
            _copy([_RELEASE_MARKER], self.staged, self.release)
        try:
            paths.remove(self.work / "scratch")
        except Stopped as error:
            raise Stopped(f"The release is published, but confidential working files remain. {error}") from None
        if isinstance(self.work, Path):
            _tidy(self.work, private=True)
        self.manifest["published"] = self.manifest.pop("publishing")
        self.save_manifest()

    def _rename(self, root: Path) -> None:
        release, confidential = root / "release", root / "confidential"
        if self.work != confidential:
            (replaced := Path(str(self.scratch), "replaced")).mkdir(exist_ok=True)
            for folder in (release, confidential):
                if folder.exists():
                    folder.rename(replaced / folder.name)
            self.work = Path(str(self.work)).rename(confidential)
        if not (release / _RELEASE_MARKER).exists():
            _tidy(staged := Path(str(self.staged)), private=False)
            staged.rename(release)


def _copy(names: Sequence[str], source: AnyPath, target: AnyPath) -> None:
    for name in names:
        paths.write(target / name, paths.read(source / name))


def _tidy(folder: Path, *, private: bool) -> None:
    """Delete half-written files and, if `private`, let only the owner read the rest."""
    for parent, _, names in os.walk(folder):
        if private:
            Path(parent).chmod(0o700)
        for path in (Path(parent, name) for name in names):
            if path.name.endswith(paths.PARTIAL):
                path.unlink()
            elif private:
                path.chmod(0o600)


@contextmanager
def claim(root: AnyPath, fingerprint: str, limits: dict[str, float], overwrite: bool) -> Iterator[Output]:
    """Lock `root`, and continue an unfinished run of the same specification and input if it holds one.

    The `limits` of the assessment may have changed, unless the release has passed the earlier ones.
    """
    with locked(root) as check_lock:
        output = Output(root, *_prepare(root, fingerprint, limits, overwrite), check_lock)
        output.manifest["limits"] = limits
        output.save_manifest()
        try:
            yield output
        except InputError:
            # Mending the input changes the fingerprint, so this work could never be continued.
            with suppress(Stopped):
                check_lock()
                discard(output.work)
            raise


def discard(work: AnyPath) -> None:
    try:
        paths.remove(work)
    except Stopped as error:
        warnings.warn(f"Confidential working files remain. {error} Delete them yourself.", UserWarning, stacklevel=1)


def _prepare(
    root: AnyPath, fingerprint: str, limits: dict[str, float], overwrite: bool
) -> tuple[AnyPath, dict[str, Any]]:
    """The folder to work in and its manifest: an unfinished run's if it can be continued, else new ones."""

    def can_continue(manifest: dict[str, Any]) -> bool:
        is_alike = manifest.get("fingerprint") == fingerprint
        return is_alike and ("assess" not in manifest["stages"] or manifest.get("limits") == limits)

    release, work, waiting = root / "release", root / "confidential", root / WAITING
    if (
        isinstance(waiting, Path)
        and not work.exists()
        and not release.exists()
        and _read_manifest(waiting).get("publishing")
    ):
        waiting.rename(str(work))
    earlier = _read_manifest(work)
    if earlier.get("publishing") and can_continue(earlier):
        return work, earlier
    _check_is_ours(work, bool(earlier))
    _check_is_ours(release, paths.exists(release / "sample.zarr") or "publishing" in earlier)

    if earlier.get("published") or paths.exists(
        release / (_RELEASE_MARKER if "publishing" in earlier else "sample.zarr")
    ):
        if not isinstance(root, Path):
            raise InputError(f"{root} already holds a finished run, which can't be replaced there. Choose another.")
        if not overwrite:
            raise InputError(f"{root} already holds a finished run. Choose another folder, or pass --overwrite.")
        work, earlier = waiting, _read_manifest(waiting)
    if can_continue(earlier):
        return work, earlier
    if earlier and not overwrite:
        raise InputError(
            f"{root} holds a refused or unfinished run with another specification, input or version of censussyn. "
            "Choose another folder, or pass --overwrite to start again."
        )
    if "publishing" in earlier and work != waiting:
        paths.remove(release)
    paths.remove(work)
    if isinstance(work, Path):
        with paths.trying("create", work):
            work.mkdir(mode=0o700)
    return work, {"format_version": FORMAT_VERSION, "fingerprint": fingerprint, "run": uuid.uuid4().hex, "stages": {}}


def _check_is_ours(folder: AnyPath, marked: bool) -> None:
    """Refuse a folder that holds files, unless it is `marked` as an earlier run's."""
    if not marked and paths.exists(folder):
        strangers = [name for name in paths.files_in(folder) if not name.endswith(paths.PARTIAL)]
        if strangers or folder.is_file():
            raise InputError(f"{folder} exists and was not made by censussyn. Move it, or choose another folder.")


def _read_manifest(work: AnyPath) -> dict[str, Any]:
    try:
        return json.loads(paths.read(work / _MANIFEST))
    except (FileNotFoundError, ValueError):
        return {}
