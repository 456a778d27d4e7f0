"""Samples, pictures and HTML."""

from html.parser import HTMLParser
from itertools import combinations, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from workloads import panel

import sparsemarg as sm
from sparsemarg.report.layout import html_element

HOSTILE = ["<script>alert(1)</script>", "$a_b_c$", "x & y"]


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")


@pytest.fixture
def hostile(vision):
    return sm.fit(
        sm.Table.from_array(vision.to_array()[:3, :3], ["<b>", "$\\x$"], [HOSTILE] * 2),
        sm.homogeneous("<b>", "$\\x$"),
    )


@pytest.mark.filterwarnings("ignore:The fit puts mass on empty cells")
@pytest.mark.parametrize(
    "model",
    [
        "X1 = X2 = X3 = X4",
        "X1 _||_ X2; X2 _||_ X3",
        "[X1 X2][X2 X3][X4]",
        "[X1 X2][X2 X3][X1 X3][X3 X4]",
        "[X1][X3] in X1,X3",
    ],
)
def test_a_sample_follows_the_fitted_table(model):
    fit = sm.fit(sm.Table.from_records(panel(4, 3, 40)), model)
    drawn = sm.Table.from_records(fit.sample(50_000, seed=1)).to_array()
    expected = fit.to_array() * (50_000 / 40)
    assert not drawn[expected == 0].any()
    big = expected > 5
    assert stats.chi2(big.sum()).sf(((drawn - expected)[big] ** 2 / expected[big]).sum()) > 1e-3


@pytest.mark.parametrize(
    ("shape", "model"),
    [
        ((40, 5), lambda names: sm.homogeneous(*names)),
        ((30, 4), lambda names: sm.loglinear(*pairwise((*names, names[0])))),
        ((7, 8), lambda names: sm.loglinear(*combinations(names, 2))),
    ],
)
def test_a_sample_needs_no_table(shape, model):
    table = sm.Table.from_records(panel(*shape, 4000))
    fit = sm.fit(table, model(table.names))
    sample = fit.sample(20_000, seed=2)
    assert sample.equals(fit.sample(20_000, seed=2))
    drawn = sm.Table.from_records(sample)
    for name in table.names:
        assert_allclose(drawn.margin(name) / 5, fit.margin(name), rtol=0.1)


def test_the_pictures_show_the_figures_of_the_fit(vision, pyplot):
    fit = sm.fit(vision, "right = left")
    first = fit.plot("margins").axes[0]
    assert_allclose(first.lines[-1].get_ydata(), vision.margin("right"))
    low, high = np.array(first.collections[0].get_segments())[:, :, 1].T
    assert_allclose((low + high) / 2, fit.margin("right"))
    assert_allclose((high - low) / 2, 1.96 * fit.standard_errors("right"))
    image = fit.plot("residuals", "right", "left").axes[0].images[0]
    assert_allclose(image.get_array().filled(np.nan), fit.residuals())
    assert len(fit.plot("convergence").axes[0].lines[0].get_ydata()) == fit.n_iter
    with pytest.raises(sm.SparsemargError, match="kind must be"):
        fit.plot("mosaic")


def test_labels_stay_text_in_pictures(hostile, pyplot):
    figure = hostile.plot()
    figure.canvas.draw()
    texts = [text for text in figure.findobj(pyplot.Text) if "$" in text.get_text()]
    assert texts
    assert not any(text.get_parse_math() for text in texts)


def test_labels_stay_text_in_html(hostile):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(hostile._repr_html_())
    assert tags <= {"div", "table", "tr", "th", "td", "p", "ul", "li"}
    assert {*HOSTILE, "<b>", f"{hostile.deviance:.4f}"} <= set(texts)


def test_html_keeps_the_lines_of_a_footnote_apart():
    assert html_element("p", "... and 5 more\n? a < b") == "<p>... and 5 more<br>? a &lt; b</p>"
