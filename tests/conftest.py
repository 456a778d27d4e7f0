import json
from pathlib import Path

import numpy as np
import pytest

import sparsemarg as sm
from sparsemarg import linalg
from sparsemarg.margins import operators

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_report_header():
    return f"sparsemarg from {Path(sm.__file__).parent}, sparse back end {linalg.backend()}"


@pytest.fixture(scope="session")
def data():
    """The folder of reference data, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data are not in ../shared/data")
    return SHARED / "data"


@pytest.fixture(scope="session")
def cases(data):
    return {case["id"]: case for case in json.loads((SHARED / "cases.json").read_text())}


@pytest.fixture
def vision():
    """Stuart's (1953) 7,477 women, right eye by left eye, best grade first."""
    counts = [[1520, 266, 124, 66], [234, 1512, 432, 78], [117, 362, 1772, 205], [36, 82, 179, 492]]
    return sm.Table.from_array(counts, ["right", "left"])


@pytest.fixture
def rng(request):
    """Seeded by the test's name, parameters included."""
    return np.random.default_rng(list(request.node.name.encode()))


@pytest.fixture(params=["cholmod", "scipy"])
def backend(request, monkeypatch):
    if request.param == "cholmod" and linalg.cholesky._cholmod() is None:
        pytest.skip("scikit-sparse is not installed")
    monkeypatch.setenv("SPARSEMARG_BACKEND", request.param)


@pytest.fixture
def make_sparse(backend, monkeypatch):
    """A function after which even small systems take the sparse route."""

    def switch():
        monkeypatch.setattr(operators, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(operators, "_DENSE_FILL", np.inf)
        monkeypatch.setattr(linalg.cholesky, "_FULL", np.inf)
        monkeypatch.setattr(linalg.rank, "_DENSE_RANK", 0)

    return switch
