"""The local stack's Prefect server, closed to every web page but its own.

Prefect's settings for CORS and CSRF would not be enough. They don't cover its WebSockets, nor a site that points its
own name at 127.0.0.1.
"""

import argparse

import uvicorn
from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose


def own_pages_only(app: ASGIApp, port: int) -> ASGIApp:
    names = ("127.0.0.1", "localhost")
    origins = [f"http://{name}:{port}".removesuffix(":80") for name in names]

    def allowed(headers: Headers) -> bool:
        # Programs send no origin. A browser does with every WebSocket, every write, and every read by another site.
        return headers.get("host", "").partition(":")[0] in names and headers.get("origin") in (None, *origins)

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or allowed(Headers(scope=scope)):
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await WebSocketClose()(scope, receive, send)
        else:
            await PlainTextResponse(f"This server answers only {origins[0]}.", 403)(scope, receive, send)

    return guarded


def main() -> None:
    from prefect.server.api.server import create_app

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    port = parser.parse_args().port
    uvicorn.run(own_pages_only(create_app(final=True), port), host="127.0.0.1", port=port, log_level="warning")


if __name__ == "__main__":
    main()
