"""The page's addresses, and what each answers."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect
from starlette.requests import Request as Visit
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from censussyn.errors import InputError
from censussyn.io.store import Store
from censussyn.io.writers.tables import to_csv, to_json
from censussyn.page import limits
from censussyn.page.answering import PageAnswers, PageResult
from censussyn.page.choices import PageChoices
from censussyn.page.guard import guarded
from censussyn.page.views import PageViews
from censussyn.page.worker_pool import PageBusy
from censussyn.spec.expressions import find_column

_STATUSES = {InputError: 400, PageBusy: 503, OSError: 500}
_GRACE_SECONDS = 1


def application(store: Store) -> Starlette:
    answers, views = PageAnswers(store), PageViews(store)

    async def page(visit: Visit) -> Response:
        choices = PageChoices()
        try:
            if (choices := PageChoices.read(visit.query_params.multi_items())) == PageChoices():
                return HTMLResponse(views.page(choices))
            choices = choices.settled(answers.columns)
            # A form sends its empty fields too. Without them, each result has one short URL.
            if choices.parameters != visit.query_params.multi_items():
                return RedirectResponse(f"/?{choices.query_string}", 303)
            result = await _while_wanted(answers, choices, visit)
        except (InputError, PageBusy, OSError) as error:
            return HTMLResponse(views.page(choices, problems=_problems(error)), _status(error))
        return HTMLResponse(await asyncio.to_thread(views.page, choices, result))

    async def result_for(visit: Visit) -> PageResult:
        choices = PageChoices.read(visit.query_params.multi_items()).settled(answers.columns)
        return await _while_wanted(answers, choices, visit)

    async def csv(visit: Visit) -> Response:
        text = await asyncio.to_thread(to_csv, (await result_for(visit)).table)
        # Without a byte-order mark, Excel would garble accented labels.
        data = text.encode("utf-8" if text.isascii() else "utf-8-sig")
        name = f"{visit.query_params['statistic'].strip()}.csv"
        return Response(data, media_type="text/csv", headers={"Content-Disposition": f'attachment; filename="{name}"'})

    async def json(visit: Visit) -> Response:
        text = await asyncio.to_thread(to_json, (await result_for(visit)).table)
        return Response(text, media_type="application/json")

    def codebook(visit: Visit) -> Response:
        limits.check_length("search", search := visit.query_params.get("search", ""))
        return HTMLResponse(views.codebook(search))

    def labels(visit: Visit) -> Response:
        limits.check_length("column", name := visit.query_params.get("column", ""))
        return JSONResponse(find_column(name, answers.columns).labels)

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        try:
            await answers.workers.start()
            yield
        finally:
            await answers.workers.close()

    app = Starlette(
        routes=[
            Route("/", page),
            Route("/result.csv", csv),
            Route("/result.json", json),
            Route("/codebook", codebook),
            Route("/labels.json", labels),
            Mount("/static", StaticFiles(packages=[("censussyn.page", "static")])),
        ],
        middleware=[Middleware(guarded)],
        exception_handlers={ClientDisconnect: _nobody_waits, **dict.fromkeys(_STATUSES, _refuse)},
        lifespan=lifespan,
    )
    app.state.workers = answers.workers
    return app


async def _while_wanted(answers: PageAnswers, choices: PageChoices, visit: Visit) -> PageResult:
    """The result, unless the browser leaves first. The query is then stopped, to free its worker."""

    async def departure() -> None:
        while (await visit.receive())["type"] != "http.disconnect":
            pass
        await asyncio.sleep(_GRACE_SECONDS)  # a quick query costs less to finish than its worker does to replace

    answering, leaving = asyncio.create_task(answers.result(choices)), asyncio.create_task(departure())
    try:
        await asyncio.wait([answering, leaving], return_when=asyncio.FIRST_COMPLETED)
        if not answering.done():
            raise ClientDisconnect
        return answering.result()
    finally:
        answering.cancel()
        leaving.cancel()


def _problems(error: Exception) -> list[str]:
    return error.problems if isinstance(error, InputError) else [str(error)]


def _status(error: Exception) -> int:
    return next(status for kind, status in _STATUSES.items() if isinstance(error, kind))


def _refuse(_: Visit, error: Exception) -> Response:
    return JSONResponse({"problems": _problems(error)}, _status(error))


def _nobody_waits(*_: object) -> Response:
    return Response(status_code=204)
