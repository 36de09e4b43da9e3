"""A map shows the right value at each place. The values are read back from the rendered picture."""

import io

import numpy as np
import pytest
from matplotlib import dates
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from PIL import Image

import seqdesign as sd
from seqdesign.report.maps import BLANK
from seqdesign.report.pictures import png

NOISE = 0.01


def plate(x, y, a):
    return a * (x + 3 * y**2)


def crossed(*axes):
    return [one.ravel() for one in np.meshgrid(*axes, indexing="ij")]


def calibrated(field, simulator=plate, outputs="z", **options):
    inputs = [name for name in field if name not in np.atleast_1d(outputs)]
    options = {"curve": inputs, "noise": NOISE} | options
    problem = sd.Problem({"a": (0.9, 1.1)}, field=field, inputs=inputs, outputs=outputs, **options)
    return sd.calibrate(problem, simulator, seed=0, draws=200)


def reader(axes):
    """A function from a place on a map to the value that its colour stands for, or NaN if it is blank."""
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    pixels, drawn = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255, axes.collections[0]
    shades = np.linspace(0, 1, 500)

    def read(x, y):
        column, row = axes.transData.transform((x, y)).astype(int)
        if np.allclose(pixels[row, column], to_rgb(BLANK), atol=0.01):
            return np.nan
        alike = np.abs(drawn.cmap(shades)[:, :3] - pixels[row, column]).max(1) < 0.005
        return drawn.norm.inverse(shades[alike].mean())

    return read


@pytest.fixture(scope="module")
def image():
    """Nine pixels by seven, with one masked, a masked column, one too high and one censored."""
    x, y = crossed(np.linspace(0, 2, 9), np.linspace(0, 1.2, 7))
    z = plate(x, y, 1).astype(object)
    z[(x == 0.5) & (y == y[4]) | (x == 1.25)] = np.nan
    z[(x == 0.25) & (y == y[1])] += 2.5 * NOISE
    z[(x == 2) & (y == 0)] = ">1.9"
    order = np.random.default_rng(0).permutation(len(x))
    return calibrated({"y": y[order], "x": x[order], "z": z[order]})


def test_the_measurements_and_the_fit_of_an_image(image):
    measured, fitted = sd.plots.fit(image).axes
    assert measured.collections[0].get_clim() == fitted.collections[0].get_clim()
    for axes in measured, fitted:
        read = reader(axes)
        assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_aspect()) == ("x", "y", 1)
        for x, y in (0, 1.2), (1.75, 0.2), (1.0, 0.6):
            assert read(x + 0.1, y - 0.08) == pytest.approx(plate(x, y, 1), abs=0.1)
        assert np.isnan([read(0.5, 0.8), read(1.25, 0.2), read(1.35, 1.0)]).all()


def test_the_residuals_of_an_image(image):
    (axes,) = sd.plots.residuals(image).axes
    read, (marks,) = reader(axes), axes.lines
    assert axes.collections[0].get_clim() == (-3, 3)
    assert [read(0.25, 0.2), read(0.5, 0.2)] == pytest.approx([2.5, 0], abs=0.3)
    assert (marks.get_marker(), marks.get_xydata().tolist()) == ("^", [[2, 0]])


def test_the_gain_of_an_image_is_that_of_the_closed_form(image):
    (axes,) = sd.plots.next_measurements(image).axes
    read, variance = reader(axes), image.posterior._draws.var()
    for x, y in (0, 0), (1.5, 0.6), (0.25, 1.0):
        assert read(x, y) == pytest.approx(np.log1p(variance * (plate(x, y, 1) / NOISE) ** 2) / 2, abs=0.002)
    assert (axes.lines[0].get_ydata() == 1.2).all()


def test_a_picture_with_a_palette_keeps_its_colours(image):
    figure = sd.plots.fit(image)
    small = np.asarray(Image.open(io.BytesIO(png(figure, 60))).convert("RGB"), int)
    assert np.abs(small - np.asarray(figure.canvas.buffer_rgba())[..., :3]).max() < 20
    assert (small[0, 0] == 255).all()


def ring():
    radius, angle = crossed(np.linspace(0.5, 1, 10), np.linspace(0, 6, 50))
    return 1.5 * radius * np.cos(angle), radius * np.sin(angle)


@pytest.mark.parametrize(
    ("points", "hole"),
    [
        (crossed([0, 0.1, 0.3, 0.7, 1.5, 1.6, 2], [0, 0.5, 0.6, 1, 1.3]), None),
        (crossed([0, 1, 2, 3, 7, 8, 9], np.linspace(0, 2, 8)), (4, 1)),
        (ring(), (0, 0)),
        (np.random.default_rng(0).random((2, 12)) * [[2], [1]], None),
    ],
    ids=["uneven", "lines missing", "curvilinear", "scattered"],
)
def test_other_grids(points, hole):
    x, y = points
    z = plate(x, y, 1)
    read = reader(sd.plots.fit(calibrated({"x": x, "y": y, "z": z})).axes[0])
    assert [read(*at) for at in zip(x, y, strict=True)] == pytest.approx(z, abs=0.03 * np.ptp(z))
    assert hole is None or np.isnan(read(*hole))


def test_replicates_are_averaged_and_their_residuals_pooled():
    x, y, sign = crossed(np.arange(5.0), np.arange(4.0) * 10, [-1, 1, -1, 1])
    z = plate(x, y / 10, 1) + NOISE * (3 * sign + ((x == 1) & (y == 0)))
    result = calibrated({"x": x, "y": y, "z": z}, lambda x, y, a: plate(x, y / 10, a))
    (axes,) = sd.plots.residuals(result).axes
    read = reader(axes)
    assert [read(1, 0), read(2, 0)] == pytest.approx([np.sqrt(4), 0], abs=0.3)
    assert axes.get_aspect() == "auto"


@pytest.mark.parametrize("count", [3, 8])
def test_a_few_wells_are_curves_and_many_are_a_map(count):
    wells, start = np.array([f"${i}$" for i in range(count)]), np.datetime64("2024-01-01")
    well, day = crossed(wells, start + np.arange(20))

    def head(well, day, a):
        return a * (np.searchsorted(wells, well) + (day - start) / np.timedelta64(5, "D"))

    axes = sd.plots.fit(calibrated({"well": well, "day": day, "z": head(well, day, 1)}, head)).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("day", "z" if count == 3 else "well")
    if count == 8:
        assert reader(axes)(dates.date2num(start + 15), 2) == pytest.approx(5, abs=0.2)
        assert axes.get_yticklabels()[2].get_text() == r"\$2\$"


@pytest.mark.parametrize("curve", [["x", "y"], ["t", "x", "y"]])
def test_each_condition_or_slice_of_each_output_has_its_maps(curve):
    t, x, y = crossed([1.0, 2.0], np.linspace(0, 2, 5), np.linspace(0, 1, 4))

    def both(t, x, y, a):
        return {"z": t * plate(x, y, a), "w": -t * plate(y, x, a)}

    result = calibrated({"t": t, "x": x, "y": y, **both(t, x, y, 1)}, both, ["z", "w"], curve=curve)
    maps = sd.plots.fit(result).axes[1::2]
    assert [axes.get_title() for axes in maps] == ["t = 1\nbest fit", "t = 2\nbest fit"] * 2
    assert [reader(maps[i])(2, 0) for i in (1, 2)] == pytest.approx([4, -12], abs=0.25)


def test_censored_residuals_along_a_curve_are_marked():
    x = np.arange(8.0)
    result = calibrated({"x": x, "z": ["<0.5", *x[1:-1], ">6.5"]}, lambda x, a: a * x)
    marked = {line.get_marker(): list(line.get_xdata()) for line in sd.plots.residuals(result).axes[0].lines}
    assert (marked["v"], marked["."], marked["^"]) == ([0], list(x[1:-1]), [7])
