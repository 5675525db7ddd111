import base64
import io
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from astropy.wcs import WCS
from PIL import Image

from helpers.files import InputError
from lensh0.analysis import network_panels
from lensh0.analysis.outcome import Panel
from lensh0.inputs.images.frames import FileFrame
from lensh0.outputs.corner_plot import draw_corner
from lensh0.outputs.panels import draw_panels, quick_fit_panel
from lensh0.outputs.posterior_plot import posterior_uri
from lensh0.run.pages import raster_uri
from lensh0.study import panels as study_panels


def texts(axes):
    return {text.get_text(): np.array(text.xy) for text in axes.texts}


def test_a_band_has_six_pictures_with_their_marks(fitted):
    panel = fitted().panel
    data, model, residuals, ring, source, psf = draw_panels([panel]).axes
    marks = texts(data)
    assert marks.keys() == {"A", "B", "G1", "G2", "star 1", "1″"}  # without a WCS, no compass
    assert marks["G2"] == pytest.approx([1.92, 0])  # which lies outside
    assert marks["G1"].tolist() == [1.0, -1.5] and marks["star 1"].tolist() == [-1.6, 0.8]
    assert data.get_xlim() == (-2, 2) and np.ptp(data.lines[0].get_xdata()) == pytest.approx(1)
    assert source.get_xlim() == (-0.4, 0.4) and "0.2″" in texts(source)
    assert model.lines[-1].get_xydata() == pytest.approx(panel.critical_curves)
    assert source.lines[-1].get_xydata() == pytest.approx(panel.caustics)
    arrays = {ring: panel.maps["ring"], residuals: panel.residual, psf: panel.psf}
    for axes, array in arrays.items():
        np.testing.assert_array_equal(axes.images[0].get_array().filled(np.nan), array)
        assert axes.images[0].origin == "lower"


@pytest.mark.parametrize(
    "matrix, north, east",
    [([[-1, 0], [0, 1]], (0, 1), (-1, 0)), ([[0, 1], [1, 0]], (1, 0), (0, 1))],
)
def test_the_compass_follows_the_wcs(fitted, matrix, north, east):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 60]
    wcs.wcs.crpix, wcs.wcs.cd = [20.5, 20.5], np.array(matrix) * 0.1 / 3600
    frame = FileFrame(wcs.to_header_string(), 40, 40, 0.1, "", 1.0)
    marks = texts(draw_panels([replace(fitted().panel, frame=frame)]).axes[0])
    step = marks["N"] - marks["E"]
    assert step / np.abs(step).max() == pytest.approx(np.subtract(north, east), abs=1e-3)


def test_bands_share_a_figure_that_a_notebook_can_show(fitted):
    bare = Panel(np.zeros((5, 9)), None, np.empty((0, 2)), 0.1, r"$\nonsense$")
    figure = draw_panels([fitted().panel, bare])
    assert [axes.get_title() for axes in figure.axes[5:]] == ["PSF", r"Data: $\nonsense$"]
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="no image"):
        draw_panels([])


def test_the_notebooks_figure_has_a_row_of_a_pages_width_for_each_band(fitted):
    two_bands = replace(fitted("b"), more_panels=(replace(fitted().panel, title="blue"),))
    figure = study_panels.draw_panels([fitted("a"), fitted("failed", panel=False), two_bands])
    plt.close(figure)
    titles = [axes.get_title() for axes in figure.axes]
    assert titles[::5] == ["Data: a", "Data: b", "Data: blue"] and titles[4::5] == ["PSF"] * 3
    assert figure.get_figwidth() == pytest.approx(7.1, abs=0.05)
    assert quick_fit_panel is network_panels.quick_fit_panel


def test_a_figure_becomes_a_png_of_few_colours(fitted):
    figure = draw_panels([fitted().panel], without=("model", "ring", "source", "psf"))
    picture = Image.open(io.BytesIO(base64.b64decode(raster_uri(figure, 50).split(",")[1])))
    assert picture.size == pytest.approx(50 * figure.get_size_inches(), abs=1)
    assert 50 < len(picture.getcolors()) <= 128


@pytest.mark.parametrize("median, std", [(70, 4), (0.5, 0.002), (148, 30)])
def test_the_plot_of_h0_has_its_curve_where_its_axes_say(median, std):
    h0 = np.linspace(median - 3 * std, median + 8 * std, 551)
    peak = 1 / (std * (2 * np.pi) ** 0.5)
    density = peak * np.exp(-(((h0 - median) / std) ** 2) / 2)
    uri = posterior_uri(h0, density, median - std, median, median + std)
    plot = ElementTree.fromstring(base64.b64decode(uri.split(",")[1]))
    labels = [text for text in plot.findall("{*}text") if text.text and text.text[0].isdigit()]

    def axis(name, anchor):
        ticks = [text for text in labels if text.get("text-anchor") == anchor]
        assert 3 <= len(ticks) <= 8
        places = [float(tick.get(name)) for tick in ticks]
        return np.polynomial.Polynomial.fit(places, [float(tick.text) for tick in ticks], 1)

    def points(shape):
        x, y = np.array([pair.split(",") for pair in shape.get("points").split()], float).T
        return axis("x", "middle")(x), axis("y", "end")(y)

    (x, y), (line, _) = map(points, plot.findall("{*}polyline"))
    assert y == pytest.approx(np.interp(x, h0, density), abs=0.005 * peak)
    assert line == pytest.approx(median, abs=0.01 * std)
    shaded, _ = points(plot.find("{*}polygon"))
    assert [shaded.min(), shaded.max()] == pytest.approx(
        [median - std, median + std], abs=0.01 * std
    )


@pytest.fixture
def samples():
    """Its weights make gamma normal about 2.1 with a scatter of 0.05."""
    rng = np.random.default_rng(0)
    gamma = np.linspace(1.7, 2.4, 4000)
    table = {"gamma": gamma, "q": 0.8, "$G1": np.where(gamma > 2.1, rng.normal(size=4000), np.nan)}
    table |= {"halo": np.where(gamma < 2.1, rng.normal(size=4000), np.nan), "family": "power-law"}
    weights = np.exp(-(((gamma - 2.1) / 0.05) ** 2) / 2) * (gamma > 1.8)
    return pd.DataFrame(table).assign(weight=weights, format_version=1)


def test_a_corner_plot_is_weighted_and_leaves_constants_out(samples):
    figure = draw_corner(samples)
    assert [axes.get_xlabel() for axes in figure.axes[3:]] == [r"$\gamma$", r"\$G1", "halo"]
    assert figure.axes[0].get_title() == "$2.100^{+0.050}_{-0.050}$"
    assert figure.axes[1].collections and not figure.axes[4].collections  # no model has both
    assert figure._repr_png_().startswith(b"\x89PNG")
    (axes,) = draw_corner(samples.drop(columns="weight"), ["q", "gamma"]).axes
    assert axes.get_title() == "$2.05^{+0.24}_{-0.24}$"


@pytest.mark.parametrize("columns, cause", [(["gama"], "'gama' .*gamma, q"), (["q"], "varies")])
def test_a_corner_plot_of_nothing_says_why(samples, columns, cause):
    with pytest.raises(InputError, match=cause):
        draw_corner(samples, columns)
