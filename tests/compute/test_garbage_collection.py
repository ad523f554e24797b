"""A run leaves the garbage collector as it found it."""

import gc

import pytest

from censussyn.compute.executor import Executor, connect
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


@pytest.mark.slow
def test_a_local_worker_spares_its_libraries_and_still_collects():
    def state():
        import pandas as pd

        return gc.isenabled(), any(found is pd.DataFrame for found in gc.get_objects())

    with connect(workers=1) as client:
        assert client.submit(state).result() == (True, False)
