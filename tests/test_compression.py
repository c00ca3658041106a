"""Planes that are compressed ahead of the Butler, read back by lsst.images and by CFITSIO."""

import importlib

import fitsio
import numpy as np
import pytest
from lsst.images import Image, MaskedImage
from lsst.images.serialization import read_archive

from benchmarks.real_data import tan_header
from lsst.imagemm.detector import Exposure
from lsst.imagemm.engine.patch import Patch
from lsst.imagemm.geometry import Box, Grid
from lsst.imagemm.inputs import gzip_tiles
from lsst.imagemm.inputs.ast_wcs import AstWcs
from lsst.imagemm.inputs.compression import precompressed
from lsst.imagemm.inputs.lsst_images import make_mask, to_images_box
from lsst.imagemm.registration.placement import Footprint
from lsst.imagemm.registration.register import Frame
from lsst.imagemm.registration.tiling import Tiling
from lsst.imagemm.tasks.products import Flags, Product
from lsst.imagemm.tasks.provenance import Provenance

from .helpers import gaussian_stamp, run_task

pytestmark = pytest.mark.bounds


@pytest.fixture
def product():
    """Three rows of two oblong cells, away from the origin."""
    image, variance = np.random.default_rng(1).lognormal(0, 5, (2, 480, 280)).astype(np.float32)
    variance[7, 80] = np.inf
    grid = Grid(AstWcs.from_header(tan_header(500)), Box(10, 20, 290, 500))
    frame = Frame(Footprint(grid.wcs, grid.box, None, np.transpose(grid.box.outline())))
    return Product(
        image=image,
        variance=variance,
        flags=Flags(
            {"NO_DATA": np.isinf(variance), "SAT": image > 100, "CLIPPED": variance < 1}, grid.box, 1
        ),
        patch=Patch(grid=grid, tiling=Tiling(grid.box, 500, 0), inner=grid.box),
        psf_sigma=1.0,
        data_id={"skymap": "sky", "tract": 0, "patch": 0},
        band="i",
        metadata={},
        provenance=Provenance([(Exposure(1, 1, None), frame)], grid.box),
        aperture_corrections={},
    )


@pytest.mark.parametrize("library", ["isal.igzip", "gzip"])
@pytest.mark.oldest
def test_every_bit_comes_back(product, tmp_path, monkeypatch, library):
    monkeypatch.setattr(gzip_tiles, "GZIP", importlib.import_module(library))
    coadd, path = product.convert("CellCoadd"), str(tmp_path / "coadd.fits")
    with precompressed(coadd):
        coadd.write(path)
    stored, part = read_archive(path), read_archive(path, bbox=to_images_box(Box(40, 50, 90, 150)))
    for name in ("image", "variance"):
        np.testing.assert_array_equal(getattr(stored, name).array, getattr(product, name))
        np.testing.assert_array_equal(getattr(part, name).array, getattr(product, name)[30:130, 30:80])
    np.testing.assert_array_equal(fitsio.read(path, "IMAGE"), product.image)
    np.testing.assert_allclose(
        stored.psf.compute_kernel_image(x=99, y=190).array, gaussian_stamp(1, (11, 11))
    )
    np.testing.assert_array_equal(stored.mask.get("NO_DATA"), np.isinf(product.variance))
    np.testing.assert_array_equal(stored.mask.get("SATURATED"), product.image > 100)
    np.testing.assert_array_equal(part.mask.get("CLIPPED"), product.variance[30:130, 30:80] < 1)
    # This box cuts through all six cells.
    pixels = gzip_tiles.reader(path)(box := np.s_[101:399, 77:203])
    np.testing.assert_array_equal(pixels.image, product.image[box])
    np.testing.assert_array_equal(pixels.variance, product.variance[box])
    np.testing.assert_array_equal(pixels.select(["SAT"]), product.image[box] > 100)


@pytest.mark.parametrize("rows", [20, 64, 75])
def test_a_mask_alone_is_compressed_whatever_its_height(tmp_path, rows):
    pixels, box = np.random.default_rng(2).normal(size=(rows, 50)).astype(np.float32), Box(0, 0, 50, rows)
    planes = {"BAD": pixels > 1, "SAT": pixels < -1}
    image = MaskedImage(Image(pixels), mask=make_mask(planes, box), variance=Image(pixels**2))
    with precompressed(image, only_mask=True):
        path = str(tmp_path / "visit.fits")
        image.write(path, compression_options=dict.fromkeys(("image", "variance", "mask")))
    np.testing.assert_array_equal(read_archive(path).mask.get("BAD"), planes["BAD"])
    np.testing.assert_array_equal(fitsio.read(path, "MASK") != 0, np.abs(pixels) > 1)
    read = gzip_tiles.reader(path)(part := np.s_[5:rows, 3:40])
    np.testing.assert_array_equal(read.image, pixels[part])
    np.testing.assert_array_equal(read.select(["SAT"]), planes["SAT"][part])


def test_a_later_write_has_the_pixels_of_its_time(product, tmp_path):
    coadd = product.convert("CellCoadd")
    with precompressed(coadd):
        pass
    coadd.image.array[:] = 3
    coadd.write(str(tmp_path / "coadd.fits"))
    assert (read_archive(tmp_path / "coadd.fits").image.array == 3).all()


def test_the_butler_stores_these_planes(survey_repo):
    before = set(survey_repo.rglob("deepCoadd_latent_*.fits"))
    with run_task(survey_repo, max_iter=0):
        (path,) = set(survey_repo.rglob("deepCoadd_latent_*.fits")) - before
    # Left to itself, the Butler compresses each row of each PSF stamp on its own.
    assert fitsio.read_header(path, "PSF")["ZTILE2"] == 11
