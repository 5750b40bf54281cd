"""The code in the README, the manual and the examples runs, and the manual's links hold."""

import re
import runpy

import pytest

from jaxcausal.__main__ import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {page: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES}

pytestmark = pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCKS[page]], ids=lambda p: p.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(BLOCKS[page]), page.name, "exec"), {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_links_lead_somewhere():
    links = [
        (p, link) for p in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", p.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_tour_visits_every_method(capsys):
    main([])
    printed = capsys.readouterr().out
    assert printed.count("with compilation") == 5
    assert re.search(r"iv_rate_ratio +5\.0198", printed)
    assert "10,000 bootstrap replicates" in printed
