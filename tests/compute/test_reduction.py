"""Reducing parts in a fixed tree."""

import weakref

import numpy as np
import pytest

from censussyn.compute.executor import Executor
from censussyn.compute.graphs import call, compute_here, map_tasks, tree_reduce
from censussyn.compute.reporting import Reporter


@pytest.mark.parametrize("count", [1, 2, 8, 9, 75])
def test_large_parts_are_merged_in_the_same_order(count):
    def bracketed(first, second, sign):
        return f"({first}{sign}{second})"

    parts = map_tasks(str, [(number,) for number in range(count)])
    usual, large = compute_here("", [tree_reduce(bracketed, parts, "+", large=large) for large in (False, True)])
    assert large == usual and usual.count("+") == count - 1


@pytest.mark.parametrize(("large", "most"), [(False, 8), (True, 2)])
def test_few_large_parts_wait_in_memory(large, most, monkeypatch):
    made, held = [], []

    def part(number):
        made.append(weakref.ref(values := np.full(1, number)))
        held.append(sum(its() is not None for its in made))
        return values

    monkeypatch.setattr("censussyn.compute.executor.CPU_COUNT", 1)
    total = tree_reduce(np.add, map_tasks(part, [(number,) for number in range(40)]), large=large)
    assert Executor(None, Reporter(say=None, warn=print))("", [total]) == [780]
    assert max(held) == most


def test_large_parts_are_made_in_turn_although_they_share_their_inputs(monkeypatch):
    """As in the self-check, where Dask's own order keeps a fold's later parts waiting for its first."""
    made = []
    models, tables = map_tasks(int, [(l,) for l in range(5)]), call(int)
    calls = [(span, tables, models[span // 13 * 2], models[(span // 13 * 2 + 1) % 5]) for span in range(39)]
    parts = map_tasks(lambda span, *_: made.append(span) or span, calls)
    monkeypatch.setattr("censussyn.compute.executor.CPU_COUNT", 1)
    assert Executor(None, Reporter(say=None))("", [tree_reduce(np.add, parts, large=True)]) == [741]
    assert made == list(range(39))
