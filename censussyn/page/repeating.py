"""The command and the Python that repeat a query."""

import shlex

from censussyn.query.requests import Request


def _options(request: Request) -> dict[str, object]:
    return request.model_dump(exclude={"estimator", "target"}, exclude_defaults=True)


def as_command(request: Request, release: str) -> str:
    """For a POSIX shell. A value that starts with a minus sign is kept from being read as an option."""
    options = []
    for name, value in _options(request).items():
        values = [str(item) for item in (value if isinstance(value, list) else [value])]
        if value is True:
            options.append(f"--{name}")
        elif any(text.startswith("-") for text in values):
            options += [f"--{name}={text}" for text in values]
        else:
            options += [f"--{name}", *values]
    query = [release, request.estimator, *request.target]
    words = [*options, "--", *query] if any(word.startswith("-") for word in query) else [*query, *options]
    return shlex.join(["censussyn", "query", *words])


def as_python(request: Request, release: str) -> str:
    arguments = [*map(repr, request.target), *(f"{name}={value!r}" for name, value in _options(request).items())]
    return (
        f"import censussyn as cs\n\nrelease = cs.open_release({release!r})\n"
        f"table = release.{request.estimator}({', '.join(arguments)}).compute()"
    )
