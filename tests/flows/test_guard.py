import traceback

import pytest
from censussyn_flows.guard import StageError, guarded


def test_an_unexpected_message_goes_to_the_confidential_log_alone(tmp_path):
    cell = "9876" + "54"
    with pytest.raises(StageError) as caught:
        guarded(lambda: {}[cell], tmp_path / "error.log")
    assert cell not in "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None
    assert cell in (tmp_path / "error.log").read_text()
