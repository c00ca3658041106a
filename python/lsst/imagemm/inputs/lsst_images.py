"""lsst.images' ``VisitImage`` and its relatives, in both directions."""

from collections.abc import Callable, Collection
from typing import Any

import astropy.units
import numpy as np
from astro_metadata_translator import ObservationInfo

import lsst.images
from lsst.images import cameras
from lsst.images.psfs import PiffWrapper

from ..detector import PSF_FLUX_NAMES, Aperture, Detector, Field, Pixels, Psf, Timing, constant
from ..errors import InputError
from ..geometry import Box
from ..mask_planes import TO_AFW, TO_IMAGES
from ..units import NJY
from . import timing, zenith
from .ast_wcs import AstWcs, nominal_camera
from .selection import STATISTICS, measured

UNIT_CARD = "IMM_UNIT"
"""The true unit of an image that has no calibration, and is stored as if it were in nJy."""

_DOUBT_CARD = "IMM_DBT"
_ZENITH_CARDS = "IMM_ZRA", "IMM_ZDEC"

type Components = Callable[..., Any]
"""Reads a component by name, with an optional ``bbox``."""


def from_images_box(box: lsst.images.Box) -> Box:
    """Convert from lsst.images' box."""
    return Box(box.x.start, box.y.start, box.x.stop, box.y.stop)


def to_images_box(box: Box) -> lsst.images.Box:
    """Convert to lsst.images' box."""
    return lsst.images.Box.factory[box.y0 : box.y1, box.x0 : box.x1]


def components_of(image: Any) -> Components:
    """Read from an object in memory."""
    return lambda name, bbox=None: image[bbox] if name == "masked_image" else getattr(image, name, None)


def components_in(reader: Any) -> Components:
    """Read from an open archive."""

    def get(name: str, **parameters: Any) -> Any:
        if name == "metadata":
            return reader.get_tree().metadata
        tree = reader.get_tree()
        if name == "unit":
            return getattr(tree.image.data, "unit", None)
        if name in ("patch", "summary_stats", "obs_info"):
            return getattr(tree, name, None)
        if name == "photometric_scaling" and tree.photometric_scaling is None:
            return None
        component = reader.get_component(name, **parameters)
        # lsst.images 30.0 leaves a polygon in its stored form.
        return (
            component.deserialize() if name == "bounds" and hasattr(component, "deserialize") else component
        )

    return get


def _accept_newer_piff() -> None:
    """Piff 1.7 asks lsst.images' reader for a bandpass, which it never stores and may have no method for."""
    from lsst.images.psfs import _piff

    if (reader := getattr(_piff, "_ArchivePiffReader", None)) and not hasattr(reader, "read_bandpass"):
        reader.read_bandpass = lambda *_: None


_accept_newer_piff()


def _to_njy(unit: Any, scaling: Any) -> Field | None:
    if unit is not None and unit.is_equivalent(astropy.units.nJy):
        return constant(unit.to(astropy.units.nJy))
    for power in (1, -1) if unit is not None and scaling is not None else ():
        if (product := unit * scaling.unit**power).is_equivalent(astropy.units.nJy):
            return lambda x, y: scaling(x=x, y=y) ** power * product.to(astropy.units.nJy)
    return None


def from_components(get: Components, is_visit: bool = True) -> Detector:
    """Wrap a ``VisitImage``, or else any calibrated masked image, which then has no PSF."""
    whole, unit = from_images_box(get("bbox")), get("unit")
    notes = get("metadata") or {}
    psf, bounds, scaling, corrections, summary = (
        get(name) if is_visit else None
        for name in ("psf", "bounds", "photometric_scaling", "aperture_corrections", "summary_stats")
    )
    statistics = {name: getattr(summary, name, np.nan) for name in STATISTICS}

    def aperture_correction(name: str) -> Field:
        return lambda x, y: corrections[name](x=x, y=y)  # type: ignore[index]

    def read(box: Box) -> Pixels:
        part = get("masked_image", bbox=to_images_box(box))
        stored = {TO_AFW.get(name, name): name for name in part.mask.schema.names}

        def flagged(names: Collection[str]) -> np.ndarray:
            bits = part.mask.schema.bitmask(*(stored[name] for name in names))
            result = np.zeros(box.shape, bool)
            for index in np.flatnonzero(bits):
                result |= (part.mask.array[..., index] & bits[index]) != 0
            return result

        return Pixels(part.image.array, part.variance.array, stored.keys(), flagged)

    return Detector(
        box=whole,
        read=read,
        wcs=AstWcs.from_projection(get("sky_projection")),
        psf=None if psf is None else _drawer(psf, whole),
        aperture=Aperture.among(corrections or (), aperture_correction),
        to_njy=_to_njy(unit, scaling),
        inner=None if (patch := get("patch")) is None else from_images_box(patch.inner_bbox),
        statistics={name: value for name, value in statistics.items() if measured(name, value)},
        polygon=None if bounds == to_images_box(whole) else _polygon(bounds),
        is_calibrated=unit is not None and unit.is_equivalent(astropy.units.nJy),
        unit=str(notes.get(UNIT_CARD, NJY)),
        doubts=tuple(str(value) for key, value in notes.items() if key.startswith(_DOUBT_CARD)),
        zenith=_zenith(notes, get("obs_info") if is_visit else None),
    )


def _drawer(psf: Any, box: Box) -> Psf:
    if isinstance(psf, PiffWrapper):
        from .piff_models import read_off

        # A place at which x and y differ, so that terms in the wrong order would show.
        if draw := read_off(
            psf.piff_psf, psf.kernel_bbox.x.size, (box.x1 - 1, box.center[1] / 2 + box.y0 / 2)
        ):
            return draw
    return lambda x, y: psf.compute_kernel_image(x=x, y=y).array


def _zenith(notes: Any, info: Any) -> tuple[float, float] | None:
    if _ZENITH_CARDS[0] in notes:
        return float(notes[_ZENITH_CARDS[0]]), float(notes[_ZENITH_CARDS[1]])
    if info is None or info.location is None:
        return None
    middle = timing.from_span(info.datetime_begin, info.datetime_end, None).mjd
    return zenith.above(info.location.lon.degree, info.location.lat.degree, middle)


def _polygon(bounds: Any) -> np.ndarray | None:
    if isinstance(bounds, lsst.images.Box):
        bounds = lsst.images.Polygon.from_box(bounds)
    elif isinstance(bounds, lsst.images.Region):
        bounds = bounds.try_to_polygon()
    if bounds is not None and not isinstance(bounds, lsst.images.Polygon):
        raise InputError(f"Valid bounds of class {type(bounds).__name__} are not supported.")
    return None if bounds is None else np.column_stack([bounds.x_vertices, bounds.y_vertices])


def timing_of(image: lsst.images.VisitImage) -> Timing:
    """Return when an image was taken."""
    info = image.obs_info
    seconds = None if info.exposure_time is None else info.exposure_time.to_value(astropy.units.s)
    return timing.from_span(info.datetime_begin, info.datetime_end, seconds)


def make_mask(planes: dict[str, np.ndarray], box: Box, factor: int = 1) -> lsst.images.Mask:
    """Build a mask from boolean planes that have afw's names, on a box refined by ``factor``."""
    names = [TO_IMAGES.get(name, name) for name in planes]
    schema = lsst.images.MaskSchema([lsst.images.MaskPlane(name, f"The {name} plane.") for name in names])
    mask = lsst.images.Mask(schema=schema, bbox=to_images_box(box))
    for name, flags in zip(names, planes.values(), strict=True):
        bit = schema.bit(name)
        mask.array[..., bit.index] |= flags * bit.mask
    if factor == 1:
        return mask
    refined = mask.array.repeat(factor, 0).repeat(factor, 1)
    return lsst.images.Mask(refined, schema=schema, bbox=to_images_box(box.scaled(factor)))


def to_visit_image(
    source: Detector, *, instrument: str, visit: int, detector: int, band: str
) -> lsst.images.VisitImage:
    """Calibrate a detector to nJy and make it a ``VisitImage``. Its WCS must have ``to_projection``."""
    from .piff_models import approximate

    wcs, psf, _ = source.require()
    box, bbox = source.box, to_images_box(source.box)
    scale, pixels = source.calibration(box), source.read(box)
    planes = {name: pixels.select([name]) for name in pixels.planes}
    planes["NO_DATA"] = pixels.select(["NO_DATA"]) | source.outside_polygon(box)
    frame = lsst.images.DetectorFrame(instrument=instrument, visit=visit, detector=detector, bbox=bbox)
    try:
        model, side = approximate(psf, box)
    except (ArithmeticError, RuntimeError, ValueError) as error:
        raise InputError(f"Its PSF cannot be used: {error}") from error
    with np.errstate(all="ignore"):
        image, variance = (
            (pixels.image * scale).astype(np.float32, copy=False),
            (pixels.variance * scale**2).astype(np.float32, copy=False),
        )
    begin, end = timing.span(source.timing)
    result = lsst.images.VisitImage(
        lsst.images.Image(image, bbox=bbox, unit=astropy.units.nJy),
        variance=lsst.images.Image(variance, bbox=bbox, unit=astropy.units.nJy**2),
        mask=make_mask(planes, box),
        sky_projection=wcs.to_projection(frame),  # type: ignore[attr-defined]
        psf=PiffWrapper(model, bbox, side),
        obs_info=ObservationInfo(
            instrument=instrument,
            physical_filter=band,
            detector_num=detector,
            datetime_begin=begin,
            datetime_end=end,
            exposure_time=source.timing.seconds * astropy.units.s if source.timing.seconds > 0 else None,
        ),
        detector=_nominal_detector(frame),
        aperture_corrections={}
        if source.aperture is None
        else {PSF_FLUX_NAMES[0]: _fitted(source.aperture.psf_flux, box)},
        band=band,
    )
    result.metadata.update({f"{_DOUBT_CARD}{number}": text for number, text in enumerate(source.doubts, 1)})
    result.metadata.update(dict(zip(_ZENITH_CARDS, source.zenith or (), strict=False)))
    if source.unit != NJY:
        result.metadata[UNIT_CARD] = source.unit
    return result


def _fitted(field: Field, box: Box) -> Any:
    from lsst.images.fields import ChebyshevField

    x, y = (
        axis.ravel() for axis in np.meshgrid(*(np.linspace(a, b - 1, 9) for a, b in (box[::2], box[1::2])))
    )
    return ChebyshevField.fit(to_images_box(box), field(x, y), 4, x=x, y=y)


def _nominal_detector(frame: lsst.images.DetectorFrame) -> cameras.Detector:
    """Describe a detector of which only the pixel grid is known; a ``VisitImage`` must have one."""
    attributes = cameras.DetectorAttributes(
        name=str(frame.detector),
        id=frame.detector,
        type=cameras.DetectorType.SCIENCE,
        serial="unknown",
        bbox=frame.bbox,
        orientation=cameras.Orientation(
            focal_plane_x=0, focal_plane_y=0, focal_plane_z=0, pixel_reference_x=0.5, pixel_reference_y=0.5
        ),
        pixel_size=1.0,
        physical_type="unknown",
    )
    return cameras.Detector(
        attributes, [], nominal_camera(frame.instrument, frame.detector, frame.bbox), visit=frame.visit
    )
