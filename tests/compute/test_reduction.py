"""Reducing parts in a fixed tree."""

import weakref

import numpy as np
import pytest

from censussyn.compute.executor import Executor
from censussyn.compute.graphs import call, compute_here, ending_together, map_tasks, merged, tree_reduce
from censussyn.compute.reporting import Reporter


@pytest.mark.parametrize("count", [1, 2, 8, 9, 75])
def test_large_parts_are_merged_in_the_same_order(count):
    def bracketed(first, second, sign):
        return f"({first}{sign}{second})"

    parts = map_tasks(str, [(number,) for number in range(count)])
    usual, large = compute_here("", [tree_reduce(bracketed, parts, "+", large=large) for large in (False, True)])
    assert large == usual and usual.count("+") == count - 1


@pytest.mark.parametrize(("large", "most"), [(False, 8), (True, 2)])
def test_few_large_parts_wait_in_memory(large, most):
    made, held = [], []

    def part(number):
        made.append(weakref.ref(values := np.full(1, number)))
        held.append(sum(its() is not None for its in made))
        return values

    total = tree_reduce(np.add, map_tasks(part, [(number,) for number in range(40)]), large=large)
    assert Executor(None, Reporter(say=None, warn=print), threads=1)("", [total]) == [780]
    assert max(held) == most


def test_large_parts_are_made_in_turn_although_they_share_their_inputs():
    """As in the self-check, where Dask's own order keeps a fold's later parts waiting for its first."""
    made = []
    models, tables = map_tasks(int, [(l,) for l in range(5)]), call(int)
    calls = [(span, tables, models[span // 13 * 2], models[(span // 13 * 2 + 1) % 5]) for span in range(39)]
    parts = map_tasks(lambda span, *_: made.append(span) or span, calls)
    assert Executor(None, Reporter(say=None), threads=1)("", [tree_reduce(np.add, parts, large=True)]) == [741]
    assert made == list(range(39))


@pytest.mark.parametrize(
    ("workers", "wanted"),
    [
        (1, "a0 b0 b0 c0 a1 b1 b1 c1 a2 b2 b2 c2"),
        (2, "a0 b0 b0 c0 a1 a2 b1 b2 b1 b2 c1 c2"),
        (8, "a0 a1 a2 b0 b1 b2 b0 b1 b2 c0 c1 c2"),
    ],
)
def test_the_last_fits_take_turns_so_that_they_end_together(workers, wanted):
    shapes = map_tasks(str, [(f"a{l}",) for l in range(3)])
    spans = map_tasks(max, [(f"b{l}", shapes[l]) for l in range(3) for _ in range(2)])
    graph, keys = merged(map_tasks(max, [(f"c{l}", *spans[2 * l : 2 * l + 2]) for l in range(3)]))
    assert " ".join(graph[key].args[0] for key in ending_together(graph, keys, workers)) == wanted
