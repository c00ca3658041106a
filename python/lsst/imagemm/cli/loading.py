"""Reading each kind of INPUT as a ``VisitImage``."""

import tempfile
from pathlib import Path

from lsst.images import VisitImage
from lsst.images.serialization import read_archive

from ..errors import InputError, is_io_failure
from ..inputs import lsst_images
from ..inputs.afw_files.exposure import read_exposure, read_identity
from ..inputs.alerts import Alert
from ..inputs.fits import FitsName
from ..inputs.plain.exposure_list import ListedExposure
from ..inputs.plain.frames import read_frame
from .sources import INSTRUMENT, numbered
from .visits import Chip


def load_frame(
    row: ListedExposure, sky_subtracted: bool, scale: tuple[float, str] | None, chip: Chip
) -> VisitImage:
    """Read a plain frame. ``scale`` stands in for a zero point, as a factor and the unit that it gives."""
    detector, band = read_frame(row, sky_subtracted, scale)
    visit = numbered(chip.first.image.path, chip.first.image.extension)
    return lsst_images.to_visit_image(
        detector, instrument=INSTRUMENT, visit=visit, detector=chip.detector, band=band
    )


def load_alert(alert: Alert) -> VisitImage:
    """Read the stamp of an alert's visit."""
    with tempfile.TemporaryDirectory() as directory:
        (path := Path(directory, f"{alert.id:d}.fits")).write_bytes(alert.stamp)
        detector, band = read_frame(ListedExposure(FitsName(path), band=alert.band, date=alert.mjd), True)
    return lsst_images.to_visit_image(
        detector, instrument=INSTRUMENT, visit=alert.visit, detector=alert.detector, band=band
    )


def load_calexp(path: Path) -> VisitImage:
    """Read an afw exposure."""
    source = read_exposure(path)
    source.require()
    band, visit, detector = read_identity(path)
    if band is None:
        raise InputError("It has no filter.")
    visit = visit or numbered(path)
    return lsst_images.to_visit_image(
        source, instrument=INSTRUMENT, visit=visit, detector=detector or 0, band=band
    )


def load_visit_image(path: Path) -> VisitImage:
    """Read an lsst.images file."""
    try:
        image = read_archive(path)
        if isinstance(image, VisitImage):
            lsst_images.from_components(lsst_images.components_of(image)).require()
            return image
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in whatever way its reader does.
        if is_io_failure(error):
            raise
        raise InputError(f"It cannot be read, and may be truncated: {error}") from error
    raise InputError(f"It is a {type(image).__name__}, not a VisitImage.")
