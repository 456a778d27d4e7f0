"""Records from Parquet, beside a pandas group-by over the same batches."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from alone import peak_bytes

import sparsemarg as sm

ROWS = {"T1": 10**7, "T2": 10**8}
BATCH = 10**6
NAMES = [f"X{i + 1}" for i in range(10)]


@pytest.fixture(scope="module", params=ROWS)
def job(request, tmp_path_factory):
    """Ten variables of four levels, so about a million distinct cells."""
    path, rng = tmp_path_factory.mktemp("parquet") / "records.parquet", np.random.default_rng(1)
    schema = pa.schema([(name, pa.int8()) for name in NAMES])
    with pq.ParquetWriter(path, schema) as writer:
        for _ in range(ROWS[request.param] // BATCH):
            writer.write_table(pa.table(list(rng.integers(4, size=(10, BATCH), dtype="i1")), NAMES))
    yield request.param, path
    path.unlink()


def group_by(path):
    """The sums are merged every ten batches, so that memory follows the cells here too."""
    parts = []
    for batch in pq.ParquetFile(path).iter_batches(BATCH):
        parts.append(batch.to_pandas().groupby(NAMES, sort=False).size())
        if len(parts) > 10:
            parts = [pd.concat(parts).groupby(NAMES, sort=False).sum()]
    return pd.concat(parts).groupby(NAMES).sum()


def test_sparsemarg(measure, job):
    name, path = job
    table, facts = measure(name, "sparsemarg", lambda: sm.read_table(path), once=name == "T2")
    assert table.total == ROWS[name]
    facts.update(cells=table.n_cells, peak_bytes=peak_bytes(sm.read_table, path))


def test_pandas(measure, job):
    name, path = job
    counts, _ = measure(name, "pandas", lambda: group_by(path), once=True)
    assert np.array_equal(counts, sm.read_table(path).to_frame()["count"])
