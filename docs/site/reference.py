"""The reference: a page for each public name, and a list of them for each topic."""

import inspect
from pathlib import Path

import sparsemarg as sm

# A name goes under the first topic that lists its module, or a package above that.
TOPICS = {
    "Tables and designs": "results.table api.read_table tables saving",
    "Fitting": "api.fit api.fit_many api.estimate api.impute api.mle_exists models.base solvers",
    "Tests and model choice": "api.compare api.rank api.select_model api.bootstrap "
    "api.chi_bar_square api.classical",
    "Marginal models": "models.homogeneity models.association models.general api.parameterization",
    "Coefficients and inequalities": "models.coefficients",
    "Log-linear and relational models": "models.loglinear models.square models.relational",
    "Graphical and latent models": "models.graphs models.independences models.latent "
    "models.markov api.collapsibility",
    "Regression, lasso and raking": "api.regress api.gee api.lasso_path api.rake",
    "Results": "results inference solutions report",
    "Errors and warnings": "errors",
    "Other names": "",
}
_FOREIGN_BASES = "object, BaseException, Mapping, Sequence, tuple, float"


def write_reference(folder: Path) -> list[str]:
    """Write the pages into a new `folder`, and return the names of the topics' pages."""
    folder.mkdir()
    pages = []
    for topic in TOPICS:
        if not (names := [name for name in sm.__all__ if _topic(name) == topic]):
            continue
        for name in names:
            (folder / f"{_page(name)}.rst").write_text(_entry(name))
        pages.append(topic.lower().replace(",", "").replace(" ", "-") + "-index")
        (folder / f"{pages[-1]}.rst").write_text(
            _heading(topic)
            + ".. autosummary::\n   :nosignatures:\n\n"
            + "".join(f"   {name}\n" for name in names)
            + "\n.. toctree::\n   :hidden:\n\n"
            + "".join(f"   {_page(name)}\n" for name in names)
        )
    return pages


def _topic(name: str) -> str:
    module = getattr(sm, name).__module__.removeprefix("sparsemarg.") + "."
    for topic, homes in TOPICS.items():
        if any(module.startswith(home + ".") for home in homes.split()):
            return topic
    return "Other names"


def _page(name: str) -> str:
    """Return a file name that tells `Fit` from `fit` on a disk that ignores case."""
    return f"{name}-class" if inspect.isclass(getattr(sm, name)) else name


def _heading(title: str) -> str:
    return f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: sparsemarg\n\n"


def _entry(name: str) -> str:
    thing = getattr(sm, name)
    if not inspect.isclass(thing):
        return _heading(name) + f".. autofunction:: {name}\n"
    if issubclass(thing, Exception):
        return _heading(name) + f".. autoexception:: {name}\n   :show-inheritance:\n"
    # A user receives a result, and never calls its constructor.
    signature = "" if thing in (sm.Design, sm.Parameterization) else "()"
    options = f"   :members:\n   :inherited-members: {_FOREIGN_BASES}\n"
    return _heading(name) + f".. autoclass:: {name}{signature}\n{options}"
