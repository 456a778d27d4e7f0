import numpy as np
import pytest
from scipy import sparse

import sparsemarg as sm


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda _: sm.Table.from_records(np.zeros((1, 10_001), int)), "10,001 variables"),
        (lambda _: sm.Table.from_array(sparse.eye_array(1, 10**7)), "10,000,000 levels"),
        (lambda _: sm.Table.from_array(np.broadcast_to(1.0, (10**5,) * 2)), "000 cells"),
        (lambda _: sm.constrain(sparse.coo_array((10**8, 4)), "A"), "000 constraints"),
        (lambda table: sm.fit(table, "right = left;" * 10**5), "characters"),
        (lambda table: sm.fit(table, sm.homogeneous(*range(5001))), "5,001 margins"),
    ],
)
def test_what_is_past_a_limit_is_refused_with_the_way_out(vision, attempt, cause):
    with pytest.raises(sm.TooLargeError, match=f"{cause}, and the limit is .*; "):
        attempt(vision)
