"""afw's backgrounds, read without afw."""

import numpy as np
import pytest
from astropy.io import fits

from lsst.imagemm.geometry import Box
from lsst.imagemm.inputs.afw_files.background import read_background

from .helpers import needs_afw

PART = Box(3, 40, 150, 140)


@pytest.mark.parametrize(("style", "fitted"), [(1, -1), (2, -1), (5, -1), (5, 0)])
def test_two_planes_are_drawn_and_summed(tmp_path, style, fitted):
    def plane(x, y):
        return 3 + 0.02 * x - 0.01 * y

    cards = {
        "BKGD_WIDTH": 160,
        "BKGD_HEIGHT": 144,
        "INTERPSTYLE": style,
        "APPROXSTYLE": fitted,
        "APPROXORDERX": 2,
    }
    values = plane(np.arange(8) * 20 + 9.5, np.arange(6)[:, None] * 24 + 11.5)
    values[2, 3] = np.nan
    header = fits.Header({f"HIERARCH {key}": value for key, value in cards.items()})
    for pixels in [values, np.zeros(values.shape, np.int32), np.ones_like(values)] * 2:
        fits.append(tmp_path / "sky.fits", pixels, header)
    shape, draw = read_background(tmp_path / "sky.fits")
    assert shape == (144, 160)
    np.testing.assert_allclose(draw(PART), 2 * plane(np.arange(3, 150), np.arange(40, 140)[:, None]), 1e-5)


@needs_afw
@pytest.mark.parametrize("cells", [(9, 7), (4, 3), (2, 5), (1, 1)])
@pytest.mark.parametrize("style", ["CONSTANT", "LINEAR", "NATURAL_SPLINE", "AKIMA_SPLINE", "CHEBYSHEV"])
def test_backgrounds_are_drawn_as_afw_draws_them(tmp_path, style, cells):
    from lsst.afw import image, math
    from lsst.geom import Box2I, Extent2I, Point2I

    rng, statistics = np.random.default_rng(1), image.MaskedImageF(*cells)
    statistics.image.array[:], statistics.variance.array[:] = rng.uniform(1, 2, (2, *cells[::-1]))
    if min(cells) > 2:
        statistics.image.array[1, 2] = np.nan
    model, is_fit = (
        math.BackgroundMI(Box2I(Point2I(5, 7), Extent2I(160, 144)), statistics),
        style == "CHEBYSHEV",
    )
    interpolation = getattr(math.Interpolate, "AKIMA_SPLINE" if is_fit else style)
    fit, order = getattr(math.ApproximateControl, style if is_fit else "UNKNOWN"), min(min(cells) - 1, 3)
    path = str(tmp_path / "sky.fits")
    math.BackgroundList((model, interpolation, math.REDUCE_INTERP_ORDER, fit, order, order, True)).writeFits(
        path
    )
    theirs = math.BackgroundList.readFits(path).getImage().array
    np.testing.assert_allclose(read_background(path)[1](PART), theirs[40:140, 3:150], atol=1e-5)
