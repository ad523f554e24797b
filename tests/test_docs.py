import re
import shlex

import pytest
from helpers import ROOT, command, people

import censussyn as cs
from censussyn.spec.model import SpecTable

PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_tutorial_runs_and_finds_what_the_demo_simulated(tmp_path, monkeypatch, usual_blocks):
    monkeypatch.chdir(tmp_path)
    assert command("demo", "demo")[0] == 0
    found = {}
    exec("\n".join(blocks("docs/tutorial.md", "python")), found)
    assert found["incomes"].estimate.is_monotonic_increasing
    assert found["fit"].set_index("term").estimate["employed[T.yes]"] == pytest.approx(0.7, abs=0.1)
    assert found["result"].p_value[0] < 1e-6


def test_the_readmes_example_runs(tmp_path, monkeypatch, usual_blocks):
    monkeypatch.chdir(tmp_path)
    people().to_csv("census.csv", index=False)
    (tmp_path / "release.toml").write_text(blocks("README.md", "toml")[0])
    lines = [line for block in blocks("README.md", "sh") for line in block.splitlines() if line.startswith("censussyn")]
    assert len(lines) >= 5
    for line in lines:
        assert command(*shlex.split(line, comments=True)[1:])[0] == 0, line
    exec(blocks("README.md", "python")[0], {})


def test_every_key_of_the_specification_is_in_the_manual():
    manual = (ROOT / "docs" / "specification.md").read_text()
    keys = {key for table in SpecTable.__subclasses__() for key in table.model_fields}
    assert {key for key in keys if not re.search(rf"`\[*{key}\]*`", manual)} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_audits_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    found = {"cs": cs}
    exec("\n".join(blocks("docs/audit.md", "python")), found)
    assert len(found["found"].cells) == 14
    assert found["quarters"].sizes == {"l": 100, "period": 24}
