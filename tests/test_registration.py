"""Tiling, and resampling against analytic stars and astropy's WCS."""

import dataclasses
import tempfile

import numpy as np
import pytest
import shapely
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.gaussian_stars import SIGMA, draw_stars, star_errors
from benchmarks.real_data import tan_header
from lsst.imagemm import InputError
from lsst.imagemm.detector import Detector, Pixels, constant
from lsst.imagemm.geometry import Box, Grid
from lsst.imagemm.options import SolverOptions
from lsst.imagemm.patch_options import PatchOptions
from lsst.imagemm.registration.register import RegisteredFrames
from lsst.imagemm.registration.tiling import Tiling

from .helpers import gaussian_stamp, header_wcs, measure

pytestmark = pytest.mark.bounds

SIZE = 120
TARGET = tan_header(SIZE)


def detector(header, image, mask=None, bits=None, psf=None):
    whole = Box(0, 0, SIZE, SIZE)
    planes = image, np.full(image.shape, 4.0), np.zeros(image.shape, np.int32) if mask is None else mask
    return Detector(
        box=whole,
        read=lambda box: Pixels.with_bits(*(plane[box.within(whole)] for plane in planes), bits or {}),
        wcs=header_wcs(header),
        psf=lambda x, y: gaussian_stamp(2) if psf is None else psf,
        to_njy=constant(1),
    )


def register(source, grid=None, order=3):
    grid = grid or Grid(header_wcs(TARGET), Box(0, 0, SIZE, SIZE))
    with tempfile.TemporaryFile() as file:
        frames = RegisteredFrames(
            grid,
            Tiling(grid.box, 1000, 0),
            [file],
            SolverOptions(method="paper"),
            PatchOptions(bad_mask_planes=["BAD", "SAT"], lanczos_order=order),
        )
        frames.add(0, source)
        images, weights, psfs = frames.scratch.open(0)
        return images[0], weights[0], psfs[0][0], frames.saturated


@given(
    corner=st.tuples(st.integers(-500, 500), st.integers(-500, 500)),
    shape=st.tuples(st.integers(1, 200), st.integers(1, 200)),
    size=st.integers(32, 120),
    overlap=st.integers(0, 70),
    factor=st.integers(1, 3),
)
def test_tiles_partition_the_patch_and_blend_to_one(corner, shape, size, overlap, factor):
    patch = Box(*corner, corner[0] + shape[1], corner[1] + shape[0])
    tiling, owners, shares = (
        Tiling(patch, size, overlap),
        np.zeros(shape),
        np.zeros(patch.scaled(factor).shape),
    )
    for tile in tiling.tiles:
        owners[tile.own.within(patch)] += 1
        box, share = tile.blend(patch, tiling.feather, factor)
        shares[box.within(patch.scaled(factor))] += share
        assert tile.solved.shape == tiling.shape and max(tile.own.shape) <= size
        assert box.clipped(tile.solved.scaled(factor)) == box
    assert (owners == 1).all()
    np.testing.assert_allclose(shares, 1, atol=1e-6)


@given(degrees=st.floats(0, 360), scale=st.floats(0.8, 1.05), offset=st.floats(0, 1), flip=st.booleans())
def test_stars_keep_flux_and_position(degrees, scale, offset, flip):
    header = tan_header(SIZE, degrees, scale, offset)
    if flip:
        header["CD1_1"], header["CD2_1"] = -header["CD1_1"], -header["CD2_1"]
    x, y = np.array([40.3, 75.0, 61.7]), np.array([50.9, 44.25, 80.5])
    source = draw_stars(SIZE, *WCS(header).world_to_pixel(WCS(TARGET).pixel_to_world(x, y)), SIGMA / scale)
    flux, position, pixel = star_errors(register(detector(header, source))[0], x, y)
    assert flux < 5e-3 and position < 0.012 and pixel < 0.025


def test_distortion_keeps_flux_and_position():
    header = tan_header(SIZE, 20)
    header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=3e-4, B_1_1=4e-4)
    image = register(detector(header, draw_stars(SIZE, np.array([90.2]), np.array([70.6]), 2.0)))[0]
    x, y = WCS(TARGET).world_to_pixel(WCS(header).pixel_to_world(90.2, 70.6))
    flux, *position = measure(image, x, y, 12)
    assert flux == pytest.approx(1, abs=1e-3)
    assert position == pytest.approx(np.array([x, y]), abs=0.01)


def test_the_psf_is_warped_like_the_pixels():
    header = tan_header(SIZE, 63, 1.1, 0.5)
    header["CD1_1"], header["CD2_1"] = -header["CD1_1"], -header["CD2_1"]
    psf = gaussian_stamp(1.6, (25, 25)) + 0.4 * np.roll(gaussian_stamp(1.6, (25, 25)), (1, 4), (0, 1))
    grid = Grid(header_wcs(tan_header(SIZE, offset=0.5)), Box(0, 0, SIZE, SIZE))
    image, _, stamp, _ = register(detector(header, np.pad(psf / psf.sum(), (48, 47)), psf=psf), grid)
    reach = len(stamp) // 2
    np.testing.assert_allclose(
        stamp, image[60 - reach : 61 + reach, 60 - reach : 61 + reach], atol=1e-3 * stamp.max()
    )


def test_weights_give_the_noise_of_sums():
    rng, header = np.random.default_rng(1), tan_header(SIZE, 30, 1.2)
    results = [register(detector(header, rng.normal(0, 2, (SIZE, SIZE)))) for _ in range(200)]
    sums = np.array([image[20:100, 20:100].reshape(4, 20, 4, 20).sum(axis=(1, 3)) for image, *_ in results])
    assert sums.var() == pytest.approx(400 / results[0][1][60, 60], rel=0.15)


@pytest.mark.parametrize("order", [3, 4, 5, 7])
def test_a_masked_pixel_changes_nothing_beyond_the_kernels_reach(order):
    y, x = np.mgrid[:SIZE, :SIZE]
    header = tan_header(SIZE, 0, 1, 0.4)
    mask = ((y == 60) & (x == 60)).astype(np.int32)
    warped, weight, _, _ = register(detector(header, x + 2.0 * y, mask, {"BAD": 0}), order=order)
    there = WCS(header).world_to_pixel(WCS(TARGET).pixel_to_world(x, y))
    is_inside = np.minimum(np.min(there, axis=0), SIZE - 1 - np.max(there, axis=0)) >= order - 1
    is_clear = is_inside & (np.abs(np.subtract(there, 60)).max(axis=0) > order)
    np.testing.assert_allclose(warped[is_clear], (there[0] + 2 * there[1])[is_clear], atol=2e-3)
    np.testing.assert_allclose(weight[is_clear], 0.25, rtol=1e-4)


@pytest.mark.parametrize("bits", [{"BAD": 0, "SAT": 1, "DETECTED": 5}, {"DETECTED": 0, "SAT": 31, "BAD": 9}])
def test_masked_pixels_go_by_name_and_do_not_leak(bits):
    image, mask = np.ones((SIZE, SIZE)), np.full((SIZE, SIZE), 1 << bits["DETECTED"], np.uint32)
    image[60, 60] = image[40, 70] = 1e30
    mask[60, 60], mask[40, 70] = 1 << bits["BAD"], 1 << bits["SAT"]
    warped, weight, _, saturated = register(
        detector(tan_header(SIZE, 0, 1, 0.4), image, mask.view(np.int32), bits)
    )
    np.testing.assert_allclose(warped[weight > 0], 1, atol=1e-4)
    assert weight[60, 60] == 0 and 8 <= (weight[10:-10, 10:-10] == 0).sum() <= 50
    assert np.argwhere(saturated).tolist() == [[40, 70]]


@given(seed=st.integers(0, 1000))
def test_valid_polygon_agrees_with_shapely(seed):
    rng = np.random.default_rng(seed)
    corners = 20 + 15j + rng.uniform(3, 30, 7) * np.exp(1j * (np.arange(7) + rng.random(7)) * 2 * np.pi / 7)
    polygon, box = np.column_stack([corners.real, corners.imag]), Box(-3, 2, 40, 33)
    y, x = np.mgrid[2:33, -3:40]
    outside = Detector(box=box, read=None, polygon=polygon).outside_polygon(box)
    np.testing.assert_array_equal(outside, ~shapely.contains_xy(shapely.Polygon(polygon), x, y))


def squashed():
    header = tan_header(SIZE)
    header["CD2_2"] *= 1e-5
    return header_wcs(header)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wcs": squashed()}, "singular"),
        ({"wcs": header_wcs(tan_header(SIZE, scale=60))}, "times the patch's"),
        ({"wcs": header_wcs(tan_header(SIZE, offset=900))}, "does not overlap"),
        ({"wcs": None, "psf": None}, "no WCS and no PSF"),
        ({"to_njy": None}, "no photometric calibration"),
        ({"to_njy": constant(np.nan)}, "calibration is not finite"),
        ({"psf": lambda x, y: 1 / 0}, "PSF cannot be evaluated: division by zero"),
        ({"psf": lambda x, y: np.full((5, 5), np.nan)}, "PSF cannot be evaluated"),
        ({"polygon": np.array([[-9.0, -9], [-5, -9], [-5, -5]])}, "None of its pixels"),
    ],
)
def test_refusals_name_their_cause(change, message):
    with pytest.raises(InputError, match=message):
        register(dataclasses.replace(detector(TARGET, np.ones((SIZE, SIZE))), **change))
