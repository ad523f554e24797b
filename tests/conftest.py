import pytest
from helpers import release_of, spec_for

from censussyn.ingest import census


@pytest.fixture(scope="session", autouse=True)
def small_blocks():
    """Small censuses then span several blocks, as large ones do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(census, "BLOCK_RECORDS", 512)
        yield


@pytest.fixture
def usual_blocks(monkeypatch):
    monkeypatch.setattr(census, "BLOCK_RECORDS", 1 << 16)


@pytest.fixture(scope="session")
def out(tmp_path_factory, small_blocks):
    """The output folder of one run of the usual specification."""
    folder = tmp_path_factory.mktemp("usual")
    release_of(spec_for(folder), folder / "out")
    return folder / "out"
