"""Resuming within a stage: each checkpointed task stores its result, and a later run loads it in place of the work."""

from collections.abc import Callable
from functools import cache
from importlib.metadata import version

from dask.task_spec import Task

from censussyn.compute.graphs import Checkpointed, Graph
from censussyn.errors import Stopped
from censussyn.io import paths
from censussyn.io.paths import AnyPath
from censussyn.io.signing import Signer


@cache
def own_version() -> str:
    return version("censussyn")


class Checkpoints:
    """The stored results of one stage. Every attempt builds its graphs in the same order, which names them."""

    def __init__(self, folder: AnyPath, signer: Signer) -> None:
        self._folder, self._signer, self._graphs = folder, signer, 0
        self._finished = set(paths.files_in(folder))

    def resumed(self, graph: Graph) -> tuple[Graph, int]:
        """The graph that is left to run, and how many of its tasks were finished before."""
        self._graphs += 1
        marked = [
            (key, task, task.func)
            for key, task in graph.items()
            if isinstance(key, tuple) and isinstance(task, Task) and isinstance(task.func, Checkpointed)
        ]
        layers = {serial: at for at, serial in enumerate(sorted({function.serial for _, _, function in marked}))}
        changed: Graph = {}
        finished = 0
        for key, task, function in marked:
            name = f"{self._graphs}-{layers[function.serial]}-{function.__name__.strip('_')}/{key[1]}"
            if name in self._finished:
                changed[key], finished = Task(key, _load, self._signer, self._folder, name), finished + 1
            else:
                place = self._signer, self._folder, name
                changed[key] = Task(key, _run_and_save, *place, own_version(), function, *task.args)
        return graph | changed, finished


def _load(signer: Signer, folder: AnyPath, name: str) -> object:
    return signer.load(folder / name)


def _run_and_save(
    signer: Signer, folder: AnyPath, name: str, expected: str, function: Callable[..., object], *arguments: object
) -> object:
    if own_version() != expected:
        raise Stopped(f"A worker has censussyn {own_version()}, and this run has {expected}. Install the same one.")
    result = function(*arguments)
    signer.save(folder / name, result)
    return result
