"""Converting a ``CellCoadd`` to afw's types, which needs afw and a recent lsst.images in one process.

No weekly of conda-forge has both. So this runs as ``python tests/legacy_types.py FILE FACTOR PACKAGES...``,
and lays lsst.images from the first of some pip installations over the stack's.
"""

import importlib.machinery
import sys

import numpy as np
import pytest


class Overlay:
    @staticmethod
    def find_spec(name, *_):
        if name not in ("lsst.images", "astro_metadata_translator"):
            return None
        folders = [f"{folder}/lsst" if "." in name else folder for folder in sys.argv[3:]]
        return importlib.machinery.PathFinder.find_spec(name, folders)


def check(path, factor):
    from lsst.geom import Point2D
    from lsst.images import get_legacy_non_cell_coadd_mask_planes
    from lsst.images.serialization import read_archive

    coadd, place = read_archive(path), Point2D(110.0 * factor, 100.0 * factor)
    exposure = coadd.to_legacy(plane_map=get_legacy_non_cell_coadd_mask_planes())
    np.testing.assert_array_equal(exposure.image.array, coadd.image.array)
    np.testing.assert_array_equal(coadd.to_legacy().variance.array, coadd.variance.array)
    theirs, ours = exposure.wcs.pixelToSky(place), coadd.sky_projection.pixel_to_sky(x=place.x, y=place.y)
    assert (theirs.getRa().asDegrees(), theirs.getDec().asDegrees()) == pytest.approx(
        (ours.ra.deg, ours.dec.deg), abs=1e-9
    )
    assert exposure.psf.computeShape(place).getTraceRadius() == pytest.approx([1, 1.1][factor - 1], rel=0.01)
    assert coadd.mask.get("SENSOR_EDGE").any()
    for afw_name, name in (("SAT", "SATURATED"), ("CLIPPED", "CLIPPED"), ("SENSOR_EDGE", "SENSOR_EDGE")):
        flags = exposure.mask.array & exposure.mask.getPlaneBitMask(afw_name) != 0
        np.testing.assert_array_equal(flags, coadd.mask.get(name))
    assert "SATURATED" not in exposure.mask.getMaskPlaneDict()


if __name__ == "__main__":
    sys.path += sys.argv[3:]
    sys.meta_path.insert(0, Overlay)
    check(sys.argv[1], int(sys.argv[2]))
