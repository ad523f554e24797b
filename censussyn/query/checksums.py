"""The list of a release's files with their SHA-256, in the format of `sha256sum`."""

import hashlib
import re
from collections.abc import Sequence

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


def _digests(names: Sequence[str], folder: AnyPath) -> dict[str, str]:
    """Each file's digest, or what is wrong with it."""
    found = {}
    for name in names:
        try:
            data = paths.read(folder / name)
        except FileNotFoundError:
            found[name] = _MISSING
            continue
        damaged = re.search(r"\.zarr/(?![lij]/)[^/]+/c(/\d+)+$", name) and not chunks.is_intact(data)
        found[name] = _DAMAGED if damaged else hashlib.sha256(data).hexdigest()
    return found


def batches(names: Sequence[str]) -> list[tuple[Sequence[str]]]:
    return [(names[at : at + _FILES_PER_TASK],) for at in range(0, len(names), _FILES_PER_TASK)]


def _all_digests(folder: AnyPath, names: Sequence[str], compute: Compute) -> dict[str, str]:
    graphs: list[Delayed] = map_tasks(_digests, batches(names), folder)
    return {name: digest for part in compute("Taking checksums", graphs) for name, digest in part.items()}


def _raise_faults(folder: AnyPath, faults: dict[str, str]) -> None:
    if faults:
        problems = [f"{folder / name} {fault}." for name, fault in sorted(faults.items())[:_FAULTS_SHOWN]]
        more = [f"So it is with {len(faults) - _FAULTS_SHOWN:,} more files."] * (len(faults) > _FAULTS_SHOWN)
        raise Damaged(*problems, *more)


def _files_of(store: Store) -> list[str]:
    return [f"{store.path.name}/{name}" for name in store.files]


def write_list(store: Store, others: Sequence[str], compute: Compute) -> None:
    """It reads every file back, so it also proves that each was stored."""
    folder = store.path.parent
    digests = _all_digests(folder, sorted([*others, *_files_of(store)]), compute)
    _raise_faults(folder, {name: found for name, found in digests.items() if found in (_MISSING, _DAMAGED)})
    paths.write(folder / LIST, "".join(f"{digest}  {name}\n" for name, digest in digests.items()).encode())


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
    digests = _all_digests(folder, sorted(listed or _files_of(store)), compute)
    faults = {name: "differs from its checksum" for name, digest in listed.items() if digests[name] != digest}
    faults |= {name: found for name, found in digests.items() if found in (_MISSING, _DAMAGED)}
    if listed:
        faults |= dict.fromkeys(set(paths.files_in(folder)) - {*listed, LIST}, "is not part of the release")
    _raise_faults(folder, faults)
    return hashlib.sha256(data).hexdigest() if data else None
