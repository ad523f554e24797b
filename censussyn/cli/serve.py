"""The command that serves the query page."""

from argparse import Namespace
from contextlib import suppress

from censussyn.errors import Stopped
from censussyn.page.server import PageServer, listen
from censussyn.query.release import open_release


def serve(options: Namespace) -> None:
    store = open_release(options.release)._store
    server = PageServer(store, lambda url: print(f"The query page is at {url} (Ctrl-C stops it)", flush=True))
    with listen(options.port) as listener:
        with suppress(KeyboardInterrupt):
            server.run([listener])
        if not server.started:
            raise Stopped("The page did not start.")
