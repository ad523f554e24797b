"""Small tools for building Dask graphs whose results don't depend on the schedule."""

import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Protocol

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, GraphNode, Task, TaskRef
from dask.typing import Key

_FAN_IN = 8

Graph = dict[Key, GraphNode]


def _name(label: str) -> str:
    return f"{label.strip('_').replace('_', '-')}-{uuid.uuid4().hex}"


def _layer(name: str, tasks: Graph, inputs: Sequence[Delayed]) -> HighLevelGraph:
    # Outputs of one layer share a graph, which needs merging only once.
    distinct: list[Any] = list({id(x.dask): x for x in inputs}.values())
    return HighLevelGraph.from_collections(name, tasks, distinct)


def broadcast(value: object) -> Delayed:
    """One graph node for a value that many tasks need, so that it travels to each worker once."""
    if isinstance(value, Delayed):
        return value
    name = _name("shared")
    return Delayed(name, _layer(name, {name: DataNode(name, value)}, []))


def map_tasks(function: Callable[..., object], calls: Sequence[Sequence[object]], *common: object) -> list[Delayed]:
    """One task `function(*call, *common)` for each call, all in one layer of the graph.

    Unlike `dask.delayed`, this takes time in proportion to the tasks, and never looks inside an argument.
    """
    name = _name(function.__name__)
    inputs: list[Delayed] = []

    def argument(value: object) -> object:
        if isinstance(value, Delayed):
            inputs.append(value)
            return TaskRef(value.key)
        return value

    rest = [argument(broadcast(value) if len(calls) > 1 else value) for value in common]
    tasks: Graph = {
        (name, number): Task((name, number), function, *map(argument, call), *rest) for number, call in enumerate(calls)
    }
    graph = _layer(name, tasks, inputs)
    return [Delayed(key, graph, layer=name) for key in tasks]


@dataclass(frozen=True)
class Checkpointed:
    """Marks a task's function, so that `Checkpoints` stores its result. `serial` orders the layers."""

    function: Callable[..., object]
    serial: int = field(default_factory=itertools.count().__next__)

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __call__(self, *arguments: object) -> object:
        return self.function(*arguments)


def checkpointed(function: Callable[..., object], calls: Sequence[Sequence[object]], *common: object) -> list[Delayed]:
    """As `map_tasks`, but a stored run keeps each task's result, so that it can resume after them."""
    return map_tasks(Checkpointed(function), calls, *common)


def merged(outputs: Sequence[Delayed]) -> tuple[Graph, list[Key]]:
    """One plain graph, and the outputs' keys. `dask.compute` would go through the graph once for each output."""
    layers: dict[object, Graph] = {}
    for graph in {id(output.dask): output.dask for output in outputs}.values():
        layers |= getattr(graph, "layers", {id(graph): graph})
    return {key: task for layer in layers.values() for key, task in layer.items()}, [x.key for x in outputs]


def call(function: Callable[..., object], *arguments: object) -> Delayed:
    """One task, `function(*arguments)`."""
    return map_tasks(function, [arguments])[0]


def _merge(merge: Callable[..., object], count: int, *arguments: object) -> object:
    return reduce(lambda first, second: merge(first, second, *arguments[count:]), arguments[:count])


def _folded(merge: Callable[..., object], groups: Sequence[Sequence[Delayed]], *common: object) -> list[Delayed]:
    totals = [group[0] for group in groups]
    for at in range(1, len(groups[0])):
        calls = [(total, group[at]) for total, group in zip(totals, groups, strict=True) if at < len(group)]
        totals[: len(calls)] = map_tasks(_merge, [(merge, 2, *pair) for pair in calls], *common)
    return totals


def tree_reduce(
    merge: Callable[..., object], parts: Sequence[Delayed], *common: object, large: bool = False
) -> Delayed:
    """Reduce by `merge(first, second, *common)` in a fixed tree, so that any cluster rounds the same way.

    `large` parts are merged one by one as they come. That takes more tasks, but few parts then wait in memory.
    """
    while len(parts) > 1:
        groups = [parts[at : at + _FAN_IN] for at in range(0, len(parts), _FAN_IN)]
        if large:
            parts = _folded(merge, groups, *common)
        else:
            parts = map_tasks(_merge, [(merge, len(group), *group) for group in groups], *common)
    return parts[0]


class Compute(Protocol):
    """Runs graphs and returns their results, showing progress under a label."""

    def __call__(self, label: str, graphs: Sequence[Delayed]) -> list[Any]: ...


def depth_first(graph: Graph, keys: Sequence[Key]) -> dict[Key, int]:
    """The tasks that `keys` need, numbered in the order of a plain program: each argument in turn, then the call."""
    places: dict[Key, int] = {}
    pending = list(keys[::-1])
    while pending:
        task = graph[pending[-1]]
        arguments = [its.key for its in getattr(task, "args", ()) if isinstance(its, TaskRef)]
        if needed := [other for other in dict.fromkeys([*arguments, *task.dependencies]) if other not in places]:
            pending += needed[::-1]
        else:
            places.setdefault(pending.pop(), len(places))
    return places


def ending_together(graph: Graph, keys: Sequence[Key], workers: int) -> list[Key]:
    """The tasks depth first, but those of the last keys, one for each worker, take turns.

    A key's last task is often long, and would otherwise run while all the other workers wait.
    """
    order = depth_first(graph, keys)
    tasks, ends = list(order), sorted({0, *(order[key] + 1 for key in keys)})[-workers - 1 :]
    to_its_end = {tasks[at]: at - end for start, end in itertools.pairwise(ends) for at in range(start, end)}
    return tasks[: ends[0]] + sorted(to_its_end, key=to_its_end.__getitem__)


def compute_here(label: str, graphs: Sequence[Delayed]) -> list[Any]:
    """Run graphs on this thread. For a small study, Dask's schedulers would take longer than the tasks."""
    graph, keys = merged(graphs)
    done: dict[Key, object] = {}
    for key in depth_first(graph, keys):
        done[key] = graph[key](done)
    return [done[key] for key in keys]
