import ast
from pathlib import Path

import pytest

import sparsemarg

ROOT = Path(sparsemarg.__file__).parent
BASE = "atomic", "errors", "extras", "limits", "memory"
LAYERS = "linalg", "tables", "models", "solvers", "results", "", "saving", "cli"


def height(name):
    return -1 if name in BASE else LAYERS.index(name if name in LAYERS else "")


@pytest.mark.parametrize("layer", [name for name in LAYERS[:-1] if name])
def test_imports_run_one_way(layer):
    for path in (ROOT / layer).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts)
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                for name in [node.module] if node.module else [x.name for x in node.names]:
                    assert height(name.partition(".")[0]) <= height(layer), path
