"""Writing the list of a release's files with their SHA-256, and checking every file against it."""

from collections.abc import Sequence

from dask.delayed import Delayed

from censussyn.compute.graphs import Compute, map_tasks
from censussyn.io import paths
from censussyn.io.contained import LIST, CheckedFiles, check_files, foreign_list, raise_faults, read_list
from censussyn.io.store import Store

_FILES_PER_TASK = 32


def batches(names: Sequence[str]) -> list[tuple[Sequence[str]]]:
    return [(names[at : at + _FILES_PER_TASK],) for at in range(0, len(names), _FILES_PER_TASK)]


def _check_files(store: Store, names: Sequence[str], compute: Compute) -> CheckedFiles:
    graphs: list[Delayed] = map_tasks(check_files, batches(names), store.path.parent, store.sharded)
    checked = CheckedFiles()
    for batch in compute("Taking checksums", graphs):
        checked.digests.update(batch.digests)
        checked.faults.update(batch.faults)
    return checked


def _files_of(store: Store) -> list[str]:
    return [f"{store.path.name}/{name}" for name in store.files]


def _write_digests(name: str, store: Store) -> None:
    store.write_chunk_digests(name)


def write_list(store: Store, others: Sequence[str], compute: Compute) -> None:
    """List the store's files and the `others` beside it. Every file is read back, which proves that it was stored."""
    folder = store.path.parent
    if store.sharded:
        compute("Taking checksums of chunks", map_tasks(_write_digests, [(name,) for name in store.columns], store))
    checked = _check_files(store, sorted([*others, *_files_of(store)]), compute)
    raise_faults(folder, checked.faults)
    paths.write(folder / LIST, "".join(f"{digest}  {name}\n" for name, digest in checked.digests.items()).encode())


def verify(store: Store, compute: Compute) -> str | None:
    """Raises `InputError` with each file at fault. Returns the digest of the list, if the store has one."""
    folder = store.path.parent
    found = read_list(folder, required=True) if store.digests or store.had_a_list else None
    if found is None:
        raise_faults(folder, _check_files(store, sorted(_files_of(store)), compute).faults)
        return None
    listed, digest = found
    as_opened = all(listed.get(f"{store.path.name}/{name}") == opened for name, opened in store.digests.items())
    if not (store.digests and as_opened):
        raise foreign_list(folder)
    raise_faults(folder, _check_files(store, sorted(listed), compute).faults_against(listed, folder))
    return digest
