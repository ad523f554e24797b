"""The output folder: who may write to it, what a run records there, and the moment of publishing."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from censussyn.errors import InputError
from censussyn.io.store import FORMAT_VERSION

_MANIFEST = "manifest.json"


@dataclass
class Output:
    root: Path
    work: Path
    """`confidential`, or a folder beside it while an earlier output waits to be replaced."""
    manifest: dict[str, Any]

    @property
    def release(self) -> Path:
        return self.root / "release"

    @property
    def scratch(self) -> Path:
        return self.work / "scratch"

    def save_manifest(self) -> None:
        draft = self.work / f"{_MANIFEST}.new"
        draft.write_text(json.dumps(self.manifest, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
        draft.chmod(0o600)
        draft.replace(self.work / _MANIFEST)

    def publish(self, staged: Path) -> None:
        """The release appears by one rename, after all else is in place."""
        confidential, replaced = self.root / "confidential", self.scratch / "replaced"
        if self.work != confidential:
            replaced.mkdir(exist_ok=True)
            for folder in (self.release, confidential):
                if folder.exists():
                    folder.rename(replaced / folder.name)
            self.work.rename(confidential)
        (confidential / staged.relative_to(self.work)).rename(self.release)
        self.work = confidential
        self.manifest["published"] = True
        self.save_manifest()
        shutil.rmtree(self.scratch)
        for parent, _, files in os.walk(confidential):
            Path(parent).chmod(0o700)
            for name in files:
                Path(parent, name).chmod(0o600)


@contextmanager
def claim(root: Path, fingerprint: str, overwrite: bool) -> Iterator[Output]:
    """Lock `root`, and continue an unfinished run of the same specification and input if it holds one."""
    existed = root.exists()
    try:
        root.mkdir(parents=True, exist_ok=True)
        lock = FileLock(root / ".lock", timeout=0)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {root}. Wait for it, or choose another folder.") from None
    except OSError as error:
        raise InputError(f"Can't write to {root}: {error.strerror}.") from None
    try:
        output = _prepare(root, fingerprint, overwrite)
        try:
            yield output
        except InputError:
            # Mending the input changes the fingerprint, so this work could never be continued.
            shutil.rmtree(output.work, ignore_errors=True)
            raise
    finally:
        (root / ".lock").unlink(missing_ok=True)
        lock.release()
        if not existed:
            with suppress(OSError):
                root.rmdir()


def _prepare(root: Path, fingerprint: str, overwrite: bool) -> Output:
    release, work = root / "release", root / "confidential"
    for folder, mark in ((release, "sample.zarr"), (work, _MANIFEST)):
        if folder.exists() and not (folder / mark).exists() and (folder.is_file() or any(folder.iterdir())):
            raise InputError(f"{folder} exists and was not made by censussyn. Move it, or choose another folder.")
    if release.exists() or _read_manifest(work).get("published"):
        if not overwrite:
            raise InputError(f"{root} already holds a finished run. Choose another folder, or pass --overwrite.")
        work = root / "confidential.new"
    earlier = _read_manifest(work)
    if earlier.get("fingerprint") == fingerprint and (work.name != "confidential" or not overwrite):
        return Output(root, work, earlier)
    if earlier and not overwrite:
        raise InputError(
            f"{root} holds an unfinished run with another specification, input or version of censussyn. "
            "Choose another folder, or pass --overwrite to start again."
        )
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(mode=0o700)
    output = Output(root, work, {"format_version": FORMAT_VERSION, "fingerprint": fingerprint, "stages": {}})
    output.save_manifest()
    return output


def _read_manifest(work: Path) -> dict[str, Any]:
    try:
        return json.loads((work / _MANIFEST).read_bytes())
    except (OSError, ValueError):
        return {}
