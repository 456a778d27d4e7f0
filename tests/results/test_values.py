"""Every result is an immutable value that describes itself."""

import json
import pickle
import warnings

import pytest
import surface

from sparsemarg.results.base import Result


@pytest.fixture(scope="module")
def results():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {name: x for name, x in surface.received().items() if isinstance(x, Result)}


def test_every_verb_returns_a_result(results):
    verbs = "estimates compare bootstrap chi_bar_square rake lasso_path regress gee"
    assert {*verbs.split(), "fit homogeneous"} <= set(results)


def test_a_result_never_changes(results):
    for result in results.values():
        name = next(name for name in vars(result) if not name.startswith("_"))
        with pytest.raises(AttributeError):
            setattr(result, name, None)
        with pytest.raises(AttributeError):
            delattr(result, name)


def test_a_result_has_text_html_and_json_and_survives_a_pickle(results):
    for name, result in results.items():
        text, data = result.summary(), json.dumps(result.to_dict(), allow_nan=False)
        assert result._repr_html_().startswith("<div"), name
        again = pickle.loads(pickle.dumps(result))
        assert (again.summary(), json.dumps(again.to_dict())) == (text, data), name
