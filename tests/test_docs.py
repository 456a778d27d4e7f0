import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sparsemarg as sm
from sparsemarg.cli import main

ROOT = Path(__file__).resolve().parents[1]
GUIDES = sorted(ROOT.glob("docs/guides/*.md"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *GUIDES]
SHOWN_IN_FULL = [ROOT / "docs/tutorial.md", *GUIDES]
SHOWN_IN_PART = [p for p in PAGES if p not in SHOWN_IN_FULL and "```python" in p.read_text()]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def blocks(language, text):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def run_commands(text):
    for command in "".join(blocks("sh", text)).splitlines():
        assert main(shlex.split(command)[1:]) == 0


@pytest.mark.filterwarnings("ignore:745 of 8,591 rows")  # which nhanes.md explains
@pytest.mark.parametrize("page", SHOWN_IN_PART, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_the_page_shows(page, capsys, request):
    text = page.read_text()
    if '"nhanes.csv"' in text:
        shutil.copy(request.getfixturevalue("data") / "nhanes.csv", ".")
    exec("\n".join(blocks("python", text)), {})
    run_commands(text)
    printed = capsys.readouterr().out
    assert printed
    for line in "".join(blocks("text", text)).splitlines():
        assert line in printed.splitlines()


@pytest.mark.filterwarnings("error::sparsemarg.SparsemargWarning")
@pytest.mark.parametrize("page", SHOWN_IN_FULL, ids=lambda page: page.name)
def test_each_step_prints_just_what_follows_it_and_draws_its_figure(page, capsys):
    text, names = page.read_text(), {}
    steps = re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.DOTALL)
    assert sum(bool(shown) for _, shown in steps) == len(blocks("text", text)) > 0
    for code, shown in steps:
        exec(code, names)
        assert capsys.readouterr().out == shown
    run_commands(text)
    assert [x.name for x in sorted(Path().glob("*.svg"))] == re.findall(r"!\[.*\]\((.*)\)", text)


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_a_guide_ends_in_a_figure_and_a_conclusion(page):
    assert f"]({page.stem}.svg)\n\n## Conclusion\n" in page.read_text()


def test_every_public_name_is_documented_and_every_link_leads_somewhere():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in sm.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
