"""The list of a release's files with their SHA-256, in the format of `sha256sum`."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from dask.delayed import Delayed

from censussyn.compute.graphs import Compute, map_tasks
from censussyn.errors import Damaged, InputError
from censussyn.io import chunks, paths
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store

LIST = "SHA256SUMS"
_FILES_PER_TASK = 32
_FAULTS_SHOWN = 20
_MISSING, _DAMAGED = "is missing", "is damaged"
_LINE = re.compile(r"([0-9a-f]{64}) [ *](.+)")
# A chunk of data carries a checksum of its own. Those of the coordinates l, i and j don't.
_DATA_CHUNK = re.compile(r"\.zarr/(?![lij]/)[^/]+/c(/\d+)+$")


@dataclass(frozen=True)
class _CheckedFiles:
    """By name: the SHA-256 of each file that is whole, and what is wrong with each of the others."""

    digests: dict[str, str] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)


def _check_batch(names: Sequence[str], folder: AnyPath) -> _CheckedFiles:
    checked = _CheckedFiles()
    for name in names:
        try:
            data = paths.read(folder / name)
        except FileNotFoundError:
            checked.faults[name] = _MISSING
            continue
        if _DATA_CHUNK.search(name) and not chunks.is_intact(data):
            checked.faults[name] = _DAMAGED
        else:
            checked.digests[name] = hashlib.sha256(data).hexdigest()
    return checked


def batches(names: Sequence[str]) -> list[tuple[Sequence[str]]]:
    return [(names[at : at + _FILES_PER_TASK],) for at in range(0, len(names), _FILES_PER_TASK)]


def _check_files(folder: AnyPath, names: Sequence[str], compute: Compute) -> _CheckedFiles:
    graphs: list[Delayed] = map_tasks(_check_batch, batches(names), folder)
    checked = _CheckedFiles()
    for batch in compute("Taking checksums", graphs):
        checked.digests.update(batch.digests)
        checked.faults.update(batch.faults)
    return checked


def _raise_faults(folder: AnyPath, faults: dict[str, str]) -> None:
    if faults:
        problems = [f"{folder / name} {fault}." for name, fault in sorted(faults.items())[:_FAULTS_SHOWN]]
        if len(faults) > _FAULTS_SHOWN:
            problems.append(f"So it is with {len(faults) - _FAULTS_SHOWN:,} more files.")
        raise Damaged(*problems)


def _files_of(store: Store) -> list[str]:
    return [f"{store.path.name}/{name}" for name in store.files]


def write_list(store: Store, others: Sequence[str], compute: Compute) -> None:
    """List the store's files and the `others` beside it. Every file is read back, which proves that it was stored."""
    folder = store.path.parent
    checked = _check_files(folder, sorted([*others, *_files_of(store)]), compute)
    _raise_faults(folder, checked.faults)
    paths.write(folder / LIST, "".join(f"{digest}  {name}\n" for name, digest in checked.digests.items()).encode())


def verify(store: Store, compute: Compute) -> str | None:
    """Raises `InputError` with each file at fault. Returns the digest of the list, if the store has one."""
    folder, listed, data = store.path.parent, {}, None
    if store.details.get("checksums"):
        try:
            data = paths.read(folder / LIST)
        except FileNotFoundError:
            raise InputError(f"{folder / LIST} {_MISSING}.") from None
        lines = [_LINE.fullmatch(line) for line in data.decode("utf-8-sig", "replace").splitlines() if line.strip()]
        listed = {line[2]: line[1] for line in lines if line}
        if not all(lines) or not listed.keys() >= set(_files_of(store)) or any(".." in n.split("/") for n in listed):
            raise InputError(f"{folder / LIST} {_DAMAGED}, or is another release's.")
    checked = _check_files(folder, sorted(listed or _files_of(store)), compute)
    changed = [name for name, digest in listed.items() if checked.digests.get(name) != digest]
    faults = dict.fromkeys(changed, "differs from its checksum") | checked.faults
    if listed:
        faults |= dict.fromkeys(set(paths.files_in(folder)) - {*listed, LIST}, "is not part of the release")
    _raise_faults(folder, faults)
    return hashlib.sha256(data).hexdigest() if data else None
