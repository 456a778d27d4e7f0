"""An editable install finds every package; a wheel holds only those that pyproject.toml lists."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_every_package_is_listed_for_the_wheel():
    listing = re.search(
        r"^packages = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(), re.M | re.S
    )
    packages = {
        ".".join([name, *marker.parent.relative_to(ROOT / folder).parts])
        for name, folder in [("sparsemarg", "sparsemarg"), ("sparsemarg_kernels", "kernels")]
        for marker in (ROOT / folder).rglob("__init__.py")
    }
    assert set(re.findall(r'"(.+)"', listing[1])) == packages
