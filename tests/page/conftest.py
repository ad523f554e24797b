import contextlib
import queue
import shutil
import threading
from types import SimpleNamespace

import httpx
import numpy as np
import pandas as pd
import pytest
from browsing import LABEL, NAME
from helpers import people, release_of, spec_for, types_of

from censussyn.page.server import PageServer, listen


@pytest.fixture(scope="session")
def odd_release(tmp_path_factory, small_blocks):
    """With labels and names that a browser, a shell or a spreadsheet might run. Nothing but the release is left."""
    folder = tmp_path_factory.mktemp("page") / "it's $HOME"
    folder.mkdir()
    frame, random = people(1_500), np.random.default_rng(1)
    frame[NAME] = random.choice([LABEL, "=1+1", 'O\'Neil "$x" \\', "Côte"], len(frame))
    frame["note"] = random.choice(["b", "a"], len(frame))
    frame["born"] = (pd.Timestamp("1990-01-01") + pd.to_timedelta(random.integers(0, 1000, len(frame)), "D")).date
    frame["net pay"] = frame.pop("income").where(frame.age < 70)
    frame["serial"] = random.integers(0, 400, len(frame))
    columns = types_of(frame) | {
        "born": "date",
        "net pay": {"type": "number", "universe": "age < 70", "description": "Yearly <b>earnings</b>"},
    }
    synthesize = {"m3": 2, "columns": ["hours"], "where": "age >= 40"}
    spec = spec_for(folder, frame, columns=columns, synthesize=synthesize, sample={"fraction": 0.5})
    release = release_of(spec, folder / "out")
    shutil.rmtree(folder / "out" / "confidential")
    (folder / "census.csv").unlink()
    return release


@pytest.fixture(scope="session")
def serving():
    @contextlib.contextmanager
    def serve(release):
        urls = queue.Queue()
        server = PageServer(release._store, urls.put)
        with listen(0) as listener:
            (thread := threading.Thread(target=server.run, args=([listener],))).start()
            try:
                url = urls.get(timeout=200)
                with httpx.Client(base_url=url, timeout=200, trust_env=False, follow_redirects=True) as client:
                    yield SimpleNamespace(url=url, get=client.get, workers=server.config.app.state.workers)
            finally:
                server.should_exit = True
                thread.join()

    return serve


@pytest.fixture(scope="session")
def site(odd_release, serving):
    with serving(odd_release) as served:
        yield served
