"""Every kind of result prints, exports, draws, and comes back from a file."""

import functools
import json

import keep
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sparsemarg as sm
from sparsemarg.results.base import Printed, Result
from sparsemarg.solvers.control import Control

pytestmark = pytest.mark.filterwarnings("ignore::sparsemarg.SparsemargWarning")
MAKERS = keep.RESULTS | {"fit": keep.FITS["decomposable"]}
WITHOUT_PLOT = {"Comparison", "ChiBarSquare"}
PRINT_ONE_LINE = {"Bootstrap", "Selection", "Regression", "GEE", "LassoPath", "InteractionPath"}


@functools.cache
def made(name):
    return MAKERS[name]()


def below(cls):
    return {cls}.union(*map(below, cls.__subclasses__()))


def test_every_class_of_result_is_among_those_tested():
    wanted = below(Result) - below(sm.Fit) - {Result, Printed}
    assert wanted <= {type(made(name)) for name in MAKERS}


@pytest.mark.parametrize("name", MAKERS)
def test_all_results_behave_alike(name, tmp_path, monkeypatch):
    result, kind = made(name), type(made(name)).__name__
    line = repr(result)
    assert (line[0], line[-1], "\n" in line, len(line) <= 110) == ("<", ">", False, True)
    is_short = kind in PRINT_ONE_LINE or isinstance(result, sm.Fit)
    assert str(result) == (line if is_short else result.summary())
    assert result._repr_html_().startswith("<div")
    frame = result.to_frame()
    assert len(frame) == len(result.to_frame(backend="polars")) > 0
    result.save(path := tmp_path / "result.smg")

    monkeypatch.setattr(Control, "__init__", lambda *_, **__: pytest.fail("A solver was started"))
    again = sm.load(path)
    assert (type(again), repr(again), again.summary()) == (type(result), line, result.summary())
    assert json.dumps(again.to_dict(), allow_nan=False) == json.dumps(result.to_dict())
    assert_frame_equal(again.to_frame(), frame)
    again.save(tmp_path / "again.smg")
    assert sm.load(tmp_path / "again.smg").summary() == result.summary()
    assert hasattr(again, "plot") == (kind not in WITHOUT_PLOT)
    if kind not in WITHOUT_PLOT:
        figure = again.plot()
        assert figure.axes
        pyplot.close(figure)


def test_a_plot_of_estimates_draws_their_intervals():
    figure = (estimates := made("estimates")).plot(0.9)
    drawn = np.array(figure.axes[0].collections[0].get_segments())[:, :, 0]
    assert_allclose(drawn, estimates.to_frame(0.9)[["lower", "upper"]])
    pyplot.close(figure)


def test_a_result_with_nothing_to_draw_says_what_would_have_some(tmp_path):
    raked = sm.rake(keep.sparse(2), {"A": {0: 1, 1: 1, 2: 1}})
    implied = sm.collapsibility("[A B][B C]", "A:B", over="C")
    for result, advice in ((raked, "rake its records"), (implied, "pass a table")):
        result.save(tmp_path / "result.smg")
        assert sm.load(tmp_path / "result.smg").to_frame().equals(result.to_frame())
        with pytest.raises(sm.SparsemargError, match=advice):
            result.plot()


@pytest.mark.parametrize("name", ["lasso_path", "interaction_path"])
def test_a_loaded_path_refits(name, tmp_path):
    made(name).save(path := tmp_path / "path.smg")
    assert sm.load(path).refit().deviance == pytest.approx(made(name).refit().deviance)


def test_a_loaded_raking_has_its_calibrated_design(tmp_path):
    made("raking").save(path := tmp_path / "raking.smg")
    a, b = (
        sm.estimate(sm.Table.from_records(keep.patients(), ["y"], design=x.design), sm.mean("y"))
        for x in (made("raking"), sm.load(path))
    )
    assert a.to_dict() == b.to_dict()


def test_estimates_of_your_own_coefficient_can_be_saved(tmp_path):
    found = sm.estimate(keep.sparse(), sm.coefficient(lambda p: p[0] - p[1], "A"))
    found.save(path := tmp_path / "estimates.smg")
    assert sm.load(path).summary() == found.summary()


def test_loaded_profile_intervals_are_those_that_had_been_found(tmp_path):
    (wanted,) = (x.interval(0.8) for x in made("profile_estimates").values())
    made("profile_estimates").save(path := tmp_path / "estimates.smg")
    (again,) = sm.load(path).values()
    assert again.interval(0.8) == wanted
    with pytest.raises(sm.SparsemargError, match="call estimate again"):
        again.interval(0.5)
