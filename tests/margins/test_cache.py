"""A kernel whose cache is damaged or unwritable is compiled again."""

import numba
import pytest

from sparsemarg_kernels import jit


def successor(x):
    return x + 1


def is_cached():
    compiled = jit.kernel(successor)
    assert compiled(1) == 2
    return bool(compiled.stats.cache_hits)


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_written_anew(tmp_path, suffix):
    assert (is_cached(), is_cached()) == (False, True)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    good = path.read_bytes()
    half = len(good) // 2
    for damaged in (b"", good[:half], good[:half] + bytes([good[half] ^ 1]) + good[half + 1 :]):
        path.write_bytes(damaged)
        assert (is_cached(), is_cached()) == (False, True)


def test_a_cache_that_cannot_be_read_or_written_is_passed_by(tmp_path):
    is_cached()
    (path,) = tmp_path.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert not is_cached()
