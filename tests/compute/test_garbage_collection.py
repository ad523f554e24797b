"""A run leaves the garbage collector as it found it."""

import gc

import pytest

from censussyn.compute.executor import Executor
from censussyn.compute.graphs import call
from censussyn.compute.reporting import Reporter

compute = Executor(None, Reporter(say=None))


def is_frozen():
    """Whether the collector has lost sight of an older object."""
    return not any(found is compute for found in gc.get_objects())


def test_older_objects_are_frozen_only_while_tasks_run():
    assert compute("", [call(is_frozen)])[0]
    assert not is_frozen()
    with pytest.raises(ZeroDivisionError):
        compute("", [call(divmod, 1, 0)])
    assert not is_frozen()


def test_what_the_caller_froze_stays_frozen():
    gc.freeze()
    try:
        compute("", [call(divmod, 1, 1)])
        assert is_frozen()
    finally:
        gc.unfreeze()
