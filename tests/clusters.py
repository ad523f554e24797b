"""A real Dask cluster with TLS, in processes that a test may kill, and an S3 server that may fail."""

import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import dask
import yaml
from distributed import Client, Security, WorkerPlugin

DEPLOY = Path(__file__).parent.parent / "deploy"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Cluster:
    """Set up as the containers are: by `certificates.sh` and `dask.yaml`."""

    def __init__(self, folder, environment=()):
        self.folder, self.processes, self.http_port = folder, [], free_port()
        subprocess.run([DEPLOY / "certificates.sh", folder / "tls"], check=True)
        text = (DEPLOY / "dask.yaml").read_text().replace("/run/tls", str(folder / "tls"))
        (folder / "dask.yaml").write_text(text)
        self.config = {
            f"distributed.comm.tls.{k}": v for k, v in yaml.safe_load(text)["distributed"]["comm"]["tls"].items()
        }
        self.environment = os.environ | dict(environment) | {"DASK_CONFIG": str(folder / "dask.yaml")}
        self.environment |= {"PYTHONPATH": str(Path(__file__).parent), "OPENBLAS_NUM_THREADS": "1"}
        self.start_scheduler()

    def start(self, *arguments):
        (home := self.folder / f"process-{len(self.processes)}").mkdir()
        with (home / "log").open("w") as log:
            environment = self.environment | {"TMPDIR": str(home)}
            command = [sys.executable, *map(str, arguments)]
            self.processes.append(subprocess.Popen(command, env=environment, cwd=home, stdout=log, stderr=log))
        self.processes[-1].log = home / "log"
        return self.processes[-1]

    def start_scheduler(self):
        self.address = f"tls://127.0.0.1:{free_port()}"
        http = ["--no-dashboard", "--dashboard-address", f"127.0.0.1:{self.http_port}"]
        self.scheduler = self.start("-m", "dask", "scheduler", "--host", self.address, *http)

    def add_worker(self):
        options = ["--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard", "--death-timeout", 60]
        return self.start("-m", "dask", "worker", self.address, *options, "--dashboard-address", "127.0.0.1:0")

    def client(self):
        with dask.config.set(self.config):
            return Client(self.address, security=Security(require_encryption=True), timeout=60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()


class Killer(WorkerPlugin):
    """Once for each kind of task, when a worker has finished `after` of them: kills `victim`, or that worker."""

    name = "killer"

    def __init__(self, folder, kinds, after=1, victim=None):
        self.folder, self.counts, self.after, self.victim = folder, dict.fromkeys(kinds, 0), after, victim

    def transition(self, key, start, finish, **_):
        kind = (key[0] if isinstance(key, tuple) else key).rpartition("-")[0]
        if start == "executing" and kind in self.counts:
            self.counts[kind] += 1
            if self.counts[kind] == self.after:
                try:
                    (self.folder / f"killed at {kind}").touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(self.victim or os.getpid(), signal.SIGKILL)


class S3Server:
    """moto on loopback. It notes each request, and turns away those that `refuse` picks."""

    def __init__(self):
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        self._app, self._one_at_a_time = create_backend_app("s3"), threading.Lock()
        self.requests, self.refuse = [], lambda method, path: False
        self._server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self._server.server_port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_MAX_ATTEMPTS": "1",
            "NO_PROXY": "127.0.0.1",
        }
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def _answer(self, request, respond):
        method = "COPY" if "HTTP_X_AMZ_COPY_SOURCE" in request else request["REQUEST_METHOD"]
        if self.refuse(method, request["PATH_INFO"]):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond("403 Forbidden", [("Content-Type", "application/xml")])
            return [b"<Error><Code>AccessDenied</Code><Message>The quota is used up</Message></Error>"]
        with self._one_at_a_time:
            self.requests.append((method, request["PATH_INFO"]))
            return self._app(request, respond)

    def stop(self):
        self._server.shutdown()
