"""A run leaves the garbage collector as it found it."""

import gc

import pytest

from censussyn.compute.executor import Executor
from censussyn.compute.graphs import call
from censussyn.compute.reporting import Reporter

compute = Executor(None, Reporter(say=None))


def test_older_objects_are_frozen_only_while_tasks_run():
    assert compute("", [call(gc.get_freeze_count)])[0] > 0
    assert gc.get_freeze_count() == 0
    with pytest.raises(ZeroDivisionError):
        compute("", [call(divmod, 1, 0)])
    assert gc.get_freeze_count() == 0


def test_what_the_caller_froze_stays_frozen():
    gc.freeze()
    try:
        compute("", [call(divmod, 1, 1)])
        assert gc.get_freeze_count() > 0
    finally:
        gc.unfreeze()
