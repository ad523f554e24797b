"""Self-contained HTML pages. Every value is escaped, so a label from the data stays text."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from censussyn.text import printable


def _percent(share: float | None) -> str:
    if share is None:
        return "n/a"
    if 0 < share < 0.00005:
        return "<0.01%"
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"


def _number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def templates_of(package: str) -> Environment:
    """Those in the package's folder `templates`."""
    return Environment(
        loader=PackageLoader(package), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def render(template: str, package: str = "censussyn.io", /, **values: object) -> bytes:
    pages = templates_of(package)
    pages.finalize = lambda value: printable(value) if type(value) is str else value
    pages.filters |= {"percent": _percent, "number": _number}
    return pages.get_template(template).render(values).encode()
