"""A written figure is the one that Matplotlib would lay out, draw and encode by itself."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from ocp.present import png
from ocp.present.figures.layout import fix_layout
from ocp.present.figures.raster import DPI, on_sheet
from ocp.present.figures.style import legend_above, panels
from ocp.present.plotting import save_figure


def crowded():
    """Each thing that takes room round a panel, in a grid with a hole."""
    figure, (large, small, named) = panels(3, columns=2)
    large.plot([0, 3e7], [0, 4e9], label="a curve")
    large.set(xlabel="Two\nlines", ylabel="$S_1$")
    large.set_title("Above the power of ten", loc="left")
    small.semilogy([0, 1], [0.02, 3], label="beside")
    small.legend(loc="upper left", bbox_to_anchor=(1, 1))
    named.barh(["a long name", "b"], [1, -2])
    named.set_xticks([-2, 1], ["turned", "round"], rotation=90)
    named.invert_yaxis()
    legend_above(large, own=True)
    return figure


def with_colour_bar():
    figure, (ax,) = panels(1)
    figure.colorbar(ax.pcolormesh([[0, 1], [2, 3]]), ax=ax, label="Beside")
    return figure


def by_matplotlib(figure):
    figure.set_dpi(DPI)
    with matplotlib.rc_context({"text.hinting": "no_hinting"}):
        (canvas := FigureCanvasAgg(figure)).draw()
    return np.asarray(canvas.buffer_rgba())


@pytest.mark.parametrize("made", [crowded, with_colour_bar])
def test_panels_have_the_places_of_the_constrained_layout(made, tmp_path):
    ours, theirs = made(), made()
    save_figure(ours, tmp_path / "figure.png")
    by_matplotlib(theirs)
    for one, other in zip(ours.axes, theirs.axes, strict=True):
        assert one.get_position().extents == pytest.approx(other.get_position().extents, abs=0.01)
    grey = np.asarray(Image.open(tmp_path / "figure.png").convert("L"))
    assert (grey[[0, -1]] == 255).all()
    assert (grey[:, [0, -1]] == 255).all()


def test_ticks_and_labels_are_those_that_matplotlib_draws():
    ours, theirs = crowded(), crowded()
    with on_sheet(ours) as canvas:
        fix_layout(ours)
        drawn = canvas.pixels()
    theirs.set_layout_engine("none")
    for one, other in zip(ours.axes, theirs.axes, strict=True):
        other.set_position(one.get_position())
    differing = (drawn != by_matplotlib(theirs)).any(axis=2)
    title = theirs.axes[0].bbox  # which we lift by another rule
    differing[: -int(title.y1) - 30, : int(title.x1)] = False
    assert not differing.any()


@pytest.mark.parametrize("inches", [2, 11.5])
def test_nothing_is_left_on_the_sheet_of_an_earlier_figure(inches, tmp_path):
    save_figure(with_colour_bar(), tmp_path / "earlier.png")
    figure, _ = panels(1, size=(inches, 1))
    figure.set_facecolor("none")
    save_figure(figure, tmp_path / "later.png")
    opacity = np.asarray(Image.open(tmp_path / "later.png"))[..., 3]
    np.testing.assert_array_equal(opacity, by_matplotlib(figure)[..., 3])


def test_a_second_format_has_the_same_labels(tmp_path):
    figure = crowded()
    save_figure(figure, tmp_path / "figure.png")
    save_figure(figure, tmp_path / "figure.svg")
    drawing = (tmp_path / "figure.svg").read_text(encoding="utf-8")
    assert [drawing.count(f"<!-- {w} -->") for w in ("turned", "a long name", "1e9")] == [1, 1, 1]


def test_a_png_holds_its_pixels_and_its_resolution():
    pixels = np.random.default_rng(0).integers(0, 256, (7, 5, 4), dtype=np.uint8)
    data = png.encode(pixels, 200)
    Image.open(io.BytesIO(data)).verify()
    image = Image.open(io.BytesIO(data))
    np.testing.assert_array_equal(image, pixels)
    assert image.info["dpi"] == pytest.approx((200, 200), abs=0.01)
