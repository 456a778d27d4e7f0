"""Build the site in build/site from the README, docs/ and the docstrings. A warning is an error."""

import argparse
import contextlib
import io
import os
import re
import shutil
import sys
from pathlib import Path

import matplotlib
from reference import write_reference
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SOURCE, SITE = ROOT / "build/site-source", ROOT / "build/site"

# The pages of docs/, in the order of the sidebar. One that is not listed goes under "More".
SECTIONS = {
    "Start": "tutorial coming-from",
    "Guides": "guides/change guides/agreement guides/classes guides/blanks guides/weights",
    "Everyday use": "data interface command testing missing surveys nhanes raking saving pipelines",
    "Models": "marginal classical coefficients loglinear selection lasso graphs latent "
    "covariates parameters relational",
    "Reference": "",
    "How it works": "method calibration benchmarks architecture",
}


def gather() -> None:
    """Copy the pages, each to the place that it has in the repository, so that links hold."""
    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs", SOURCE / "docs", ignore=shutil.ignore_patterns("site"))
    for name in ("CITATION.cff", "CONTRIBUTING.md", "LICENSE"):
        if (ROOT / name).exists():
            shutil.copy(ROOT / name, SOURCE)


def draw_figures() -> None:
    """Run each guide's code, which saves its figure beside the copy of the page."""
    matplotlib.use("agg")
    # Text stays text, and the same figure gives the same file.
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "sparsemarg"})
    os.environ.setdefault("SOURCE_DATE_EPOCH", "0")
    os.chdir(SOURCE / "docs/guides")
    for old in list(Path().glob("*.svg")):
        old.unlink()
    for page in sorted(Path().glob("*.md")):
        code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
        with contextlib.redirect_stdout(io.StringIO()):
            exec(compile(code, f"<the code of {page}>", "exec"), {})
    os.chdir(ROOT)


def write_home() -> None:
    """Write the reference, and the home page: the README, with the sidebar."""
    pages = {x.relative_to(SOURCE).with_suffix("").as_posix() for x in SOURCE.rglob("*.md")}
    sections = {
        title: [f"docs/{name}" for name in names.split() if f"docs/{name}" in pages]
        for title, names in SECTIONS.items()
    }
    sections["More"] = sorted(pages.difference(*sections.values()))
    sections["Reference"] = [f"reference/{page}" for page in write_reference(SOURCE / "reference")]
    sidebar = [
        "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", "", *names, "```\n"])
        for title, names in sections.items()
        if names
    ]
    home = (ROOT / "README.md").read_text("utf-8") + "".join(sidebar)
    (SOURCE / "index.md").write_text(home, "utf-8")
    for page in SOURCE.rglob("*.md"):
        text = re.sub(r"(\]\([./]*)README\.md", r"\1index.md", page.read_text("utf-8"))
        page.write_text(text, "utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update-figures", action="store_true", help="copy them to docs/guides")
    arguments = parser.parse_args()
    gather()
    draw_figures()
    if arguments.update_figures:
        for figure in SOURCE.glob("docs/guides/*.svg"):
            shutil.copy(figure, ROOT / "docs/guides")
    write_home()
    folders = ["-c", HERE, "-d", SOURCE / ".doctrees", SOURCE, SITE]
    status = build_main(["-q", "-W", "--keep-going", *map(str, folders)])
    if status == 0:
        print(f"The site is at {SITE / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
