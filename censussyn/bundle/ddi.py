"""The codebook in DDI Codebook 2.5. The schema fixes the order of each element's children."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from censussyn.bundle.overview import CAUTION, DISTORTED, TITLE, Overview
from censussyn.bundle.variables import BundledVariable
from censussyn.io.store import Store
from censussyn.io.writers.tables import spreadsheet_safe
from censussyn.spec.columns import label_of
from censussyn.spec.days import date_text

_ROOT_ATTRIBUTES = {
    "xmlns": "ddi:codebook:2_5",
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:schemaLocation": "ddi:codebook:2_5 http://www.ddialliance.org/Specification/DDI-Codebook/2.5/XMLSchema/codebook.xsd",
    "version": "2.5",
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_NATURES = {"category": "nominal", "ordinal": "ordinal", "date": "interval"}


def _writable(text: object) -> str:
    """XML has no way to write most control characters, so they are spelled out."""
    return _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], str(text))


def _add(parent: Element, path: str, text: object = None, /, **attributes: str) -> Element:
    """Add nested elements, such as `a/b`. The innermost gets the text and the attributes, and is returned."""
    for tag in path.split("/"):
        parent = ElementTree.SubElement(parent, tag)
    parent.text = None if text is None else _writable(text)
    parent.attrib = {name: _writable(value) for name, value in attributes.items()}
    return parent


def ddi_codebook(store: Store, variables: Sequence[BundledVariable], files: Sequence[str]) -> bytes:
    """`files` are the copies' CSV files, which all have the same variables."""
    root = Element("codeBook", _ROOT_ATTRIBUTES)
    _describe_study(_add(root, "stdyDscr"), Overview.of(store))
    file_ids = [f"F{number}" for number in range(1, len(files) + 1)]
    for file_id, name in zip(file_ids, files, strict=True):
        file = _add(_add(root, "fileDscr", ID=file_id, URI=name), "fileTxt")
        _add(file, "fileName", name)
        dimensions = _add(file, "dimensns")
        _add(dimensions, "caseQnty", store.records)
        _add(dimensions, "varQnty", len(variables))
        _add(file, "fileType", "text/csv", charset="UTF-8")
    data = _add(root, "dataDscr")
    weight = f"V{[variable.column.name for variable in variables].index('_weight') + 1}"
    for number, variable in enumerate(variables, 1):
        element = _add(data, "var", ID=f"V{number}", name=spreadsheet_safe(variable.column.name))
        element.set("files", " ".join(file_ids))
        element.attrib |= {"wgt-var": weight} if variable.is_data else {"wgt": "wgt"} if f"V{number}" == weight else {}
        _describe_variable(element, variable)
    ElementTree.indent(root)
    # A parser would read a bare carriage return as a line feed.
    return ElementTree.tostring(root, "utf-8", xml_declaration=True).replace(b"\r", b"&#13;") + b"\n"


def _describe_study(study: Element, overview: Overview) -> None:
    _add(study, "citation/titlStmt/titl", TITLE)
    information = _add(study, "stdyInfo")
    _add(information, "abstract", f"{overview.contents} {CAUTION}")
    _add(information, "sumDscr/dataKind", "Synthetic microdata")
    method = _add(study, "method")
    collection = _add(method, "dataColl")
    _add(collection, "sampProc", overview.sampling)
    _add(collection, "weight", "_weight is each record's weight.")
    for table in overview.distorted:
        _add(method, "notes", table, type="distorted table", subject=DISTORTED)


def _describe_variable(element: Element, variable: BundledVariable) -> None:
    column = variable.column
    element.set("intrvl", "discrete" if column.categorical else "contin")
    if column.type in _NATURES:
        element.set("nature", _NATURES[column.type])
    if column.decimals is not None and column.decimals >= 0 and not column.categorical:
        element.set("dcml", str(column.decimals))
    _add(element, "labl", variable.description or column.name)
    _add(element, "imputation", variable.treatment)
    if not column.categorical and variable.values and column.low <= column.high:
        shown = date_text if column.type == "date" else label_of
        _add(element, "valrng/range", min=str(shown(column.low)), max=str(shown(column.high)))
    _add(element, "universe", variable.universe)
    for code, label in enumerate(column.labels):
        category = _add(element, "catgry", missing="Y" if code == column.absent else "N")
        _add(category, "catValu", spreadsheet_safe(label))
        _add(category, "labl", label)
    if column.type == "date":
        _add(element, "varFormat", type="character", formatname="YYYY-MM-DD", schema="ISO", category="date")
    else:
        _add(element, "varFormat", type="character" if column.categorical else "numeric", schema="other")
