import re
import shlex
import shutil
from pathlib import Path

import pytest

import sparsemarg as sm
from sparsemarg.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


@pytest.mark.filterwarnings("ignore:745 of 8,591 rows")  # which surveys.md explains
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_the_page_shows(
    page, capsys, tmp_path, monkeypatch, request
):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    if '"nhanes.csv"' in text:
        shutil.copy(request.getfixturevalue("data") / "nhanes.csv", tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for command in "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines():
        assert main(shlex.split(command)[1:]) == 0
    printed = capsys.readouterr().out
    assert printed
    for block in re.findall(r"```text\n(.*?)```", text, re.DOTALL):
        for line in block.splitlines():
            assert line in printed.splitlines()


def test_every_public_name_is_documented_and_every_link_leads_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    text = "".join(page.read_text() for page in pages)
    assert [name for name in sm.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
    for page in pages:
        for target in re.findall(r"\]\(([\w./-]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
