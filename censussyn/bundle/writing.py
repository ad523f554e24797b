"""Writing a bundle. It is made from the released store alone, so it can disclose nothing more."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import dask

from censussyn.bundle.checks import check_estimates
from censussyn.bundle.ddi import ddi_codebook
from censussyn.bundle.folder import check_folder, make_parent, publish
from censussyn.bundle.overview import CAUTION, DISTORTED, TITLE, Overview
from censussyn.bundle.r_script import R_RULES, SCRIPT, metadata_tables, r_script
from censussyn.bundle.readme import bundle_readme
from censussyn.bundle.variables import variables_of
from censussyn.compute.graphs import map_tasks
from censussyn.errors import InputError, private
from censussyn.io import paths
from censussyn.io.contained import LIST
from censussyn.io.paths import AnyPath
from censussyn.io.store import Copies, Store
from censussyn.io.writers.pages import render
from censussyn.io.writers.staging import staging_in
from censussyn.io.writers.tables import spreadsheet_safe, to_csv
from censussyn.query.export import Export, codebook_table, format_notices, write_copies


class WrittenBundle(NamedTuple):
    digest: str
    """The SHA-256 of its list of checksums."""
    notices: list[str]
    """What the other formats changed."""


def write_bundle(store: Store, folder: AnyPath, also: Sequence[str] = (), overwrite: bool = False) -> WrittenBundle:
    """Write the copies as CSV and in the formats `also`, with everything that is needed to analyse them."""
    forms = [Export(store, to, False, "sequential", True) for to in dict.fromkeys(["csv", *also])]
    _check_release(store)
    check_folder(folder, store.path.parent, overwrite)
    notices = [f"{form.to}: {notice}" for form in forms for notice in format_notices(form, offer_original=False)]
    checks = check_estimates(store)
    with staging_in(folder) as staging:
        sha256: dict[str, str] = {}
        md5: dict[str, str] = {}
        for form in forms:
            files = {f"{form.to}/{name}": copies for name, copies in form.files.items()}
            tasks = map_tasks(_write_data, [(staging / name, copies) for name, copies in files.items()], form)
            for name, digests in zip(files, dask.compute(*tasks), strict=True):
                sha256[name], md5[name] = digests
        documents = _documents(forms, notices, md5) | {"checks.csv": to_csv(checks).encode()}
        for name, content in documents.items():
            paths.write(staging / name, content)
            sha256[name] = hashlib.sha256(content).hexdigest()
        listed = "".join(f"{sha256[name]}  {name}\n" for name in sorted(sha256)).encode()
        paths.write(staging / LIST, listed)
        publish(staging, folder, list(sha256))
    return WrittenBundle(hashlib.sha256(listed).hexdigest(), notices)


def _check_release(store: Store) -> None:
    if (rule := store.details["design"]) not in R_RULES:
        raise InputError(f"This release has the rule {rule!r}, which {SCRIPT} can't apply.")
    for texts in (list(store.columns), *(column.labels for column in store.columns.values())):
        if twins := {safe for text in texts if (safe := spreadsheet_safe(text)) != text} & set(texts):
            raise InputError(
                f"The name or label {private(min(twins))} also occurs without its apostrophe, and CSV would write the "
                "two alike. Rename one in the input, and make the release again."
            )


def _write_data(place: AnyPath, copies: list[Copies], form: Export) -> tuple[str, str]:
    """Returns the file's SHA-256 and MD5."""
    make_parent(place)
    with paths.writing(place) as path:
        write_copies(path, copies, form)
        return _digest(path, "sha256"), _digest(path, "md5")


def _digest(path: Path, algorithm: str) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False)).hexdigest()


def _documents(forms: Sequence[Export], notices: Sequence[str], md5: dict[str, str]) -> dict[str, bytes]:
    store, variables = forms[0].store, variables_of(forms[0])
    copies = {f"csv/{name}": copy for name, (copy,) in forms[0].files.items()}
    tables = metadata_tables(store, variables, copies, md5)
    tables |= {f"{form.to}/codebook.csv": codebook_table(form) for form in forms[1:]}
    wording = {"title": TITLE, "caution": CAUTION, "distorted": DISTORTED, "overview": Overview.of(store)}
    return {
        SCRIPT: r_script(),
        "README.md": bundle_readme(forms, notices),
        "codebook.xml": ddi_codebook(store, variables, list(copies)),
        "codebook.html": render("codebook.html", "censussyn.bundle", variables=variables, **wording),
        **{name: to_csv(table).encode() for name, table in tables.items()},
    }
