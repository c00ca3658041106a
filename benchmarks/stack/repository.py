"""A Butler repository of afw exposures, with a sky map of one patch."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import astropy.time
import astropy.units
import numpy as np
from lsst import geom, sphgeom
from lsst.afw import coord, image, table
from lsst.afw import geom as afw_geom
from lsst.afw.cameraGeom.testUtils import DetectorWrapper
from lsst.daf.base import DateTime, PropertyList
from lsst.daf.butler import Butler, DatasetType, Timespan
from lsst.skymap import DiscreteSkyMap

INPUTS = "imagemm/inputs"
SKY_MAP = "one_patch"
_INSTRUMENT = {
    # Stacks before v30 run no task unless this can be imported.
    "class_name": "lsst.pipe.base.tests.simpleQGraph.SimpleInstrument",
    **{"visit_max": 2**44, "exposure_max": 2**44, "detector_max": 256},
}


def sky_wcs(header: Any) -> Any:
    """Return afw's reading of a FITS WCS."""
    cards = PropertyList()
    for key, value in header.items():
        if key not in ("", "COMMENT", "HISTORY") and isinstance(value, str | int | float):
            cards[key] = value
    return afw_geom.makeSkyWcs(cards)


def exposure_of(
    pixels: np.ndarray, variance: Any, wcs: Any, *, visit: int, band: str, mjd: float, detector: int = 1
) -> Any:
    """Return an ``ExposureF`` of 30 seconds as it leaves the removal of the instrument's signature."""
    exposure = image.ExposureF(*pixels.shape[::-1], wcs)
    exposure.image.array[:], exposure.variance.array[:] = pixels, variance
    exposure.setFilter(image.FilterLabel(band=band, physical=band))
    exposure.setDetector(DetectorWrapper(id=detector, bbox=exposure.getBBox()).detector)
    center = wcs.pixelToSky(exposure.getBBox().getCenter())
    exposure.info.id = visit
    exposure.info.setVisitInfo(
        image.VisitInfo(
            id=visit,
            exposureTime=30.0,
            date=DateTime(mjd, DateTime.MJD, DateTime.TAI),
            boresightRaDec=center,
            boresightAirmass=1.2,
            observatory=coord.Observatory(-70.75 * geom.degrees, -30.24 * geom.degrees, 2650.0),
        )
    )
    return exposure


def summary_of(calexp: Any) -> Any:
    """Return the final visit summary of a visit that has one detector."""
    schema = table.ExposureTable.makeMinimalSchema()
    schema.addField("visit", np.int64, "The visit's ID.")
    schema.addField("band", str, "The band.", size=32)
    schema.addField("physical_filter", str, "The filter.", size=32)
    image.ExposureSummaryStats.update_schema(schema)
    summary = table.ExposureCatalog(schema)
    row = summary.addNew()
    row.setId(calexp.getDetector().getId())
    row["visit"], row["band"] = calexp.visitInfo.id, calexp.filter.bandLabel
    row["physical_filter"] = calexp.filter.physicalLabel
    for part in ("BBox", "Wcs", "Psf", "PhotoCalib"):
        getattr(row, f"set{part}")(getattr(calexp, f"get{part}")())
    row.setVisitInfo(calexp.visitInfo)
    row.setApCorrMap(calexp.info.getApCorrMap())
    (calexp.info.getSummaryStats() or image.ExposureSummaryStats()).update_record(row)
    return summary


def put(butler: Butler, value: Any, name: str, storage_class: str, **data_id: Any) -> None:
    """Store a dataset, and its type if that is new."""
    kind = DatasetType(name, list(data_id), storage_class, universe=butler.dimensions)
    butler.registry.registerDatasetType(kind)
    butler.put(value, name, data_id)


def _register(butler: Butler, instrument: str, calexp: Any) -> dict[str, Any]:
    """Add an exposure's dimension records, and return its visit's data ID."""
    visit, detector, band = calexp.visitInfo.id, calexp.getDetector().getId(), calexp.filter.bandLabel
    corners = calexp.wcs.pixelToSky(geom.Box2D(calexp.getBBox()).getCorners())
    region = sphgeom.ConvexPolygon([corner.getVector() for corner in corners])
    middle = astropy.time.Time(calexp.visitInfo.date.get(DateTime.MJD), format="mjd", scale="tai")
    half, own = 15 * astropy.units.s, {"instrument": instrument}
    night = int(middle.strftime("%Y%m%d"))
    seen = {"physical_filter": band, "day_obs": night, "region": region, "exposure_time": 30.0}
    for element, record in (
        ("instrument", {"name": instrument, **_INSTRUMENT}),
        ("physical_filter", {**own, "name": band, "band": band}),
        ("detector", {**own, "id": detector, "full_name": str(detector)}),
        ("day_obs", {**own, "id": night}),
        (
            "visit",
            {
                **own,
                **seen,
                "id": visit,
                "name": str(visit),
                "timespan": Timespan(middle - half, middle + half),
            },
        ),
        ("visit_detector_region", {**own, "visit": visit, "detector": detector, "region": region}),
    ):
        butler.registry.syncDimensionData(element, record)
    return {**own, "visit": visit}


def make_repository(
    root: Path, calexps: Iterable[Any], instrument: str, name: str = "calexp", summary_name: str | None = None
) -> Butler:
    """Store visits of one detector each, and perhaps their summaries, in the collection `INPUTS`."""
    Butler.makeRepo(root)
    butler = Butler.from_config(root, run=INPUTS)
    for calexp in calexps:
        visit = _register(butler, instrument, calexp)
        put(butler, calexp, name, "ExposureF", **visit, detector=calexp.getDetector().getId())
        if summary_name:
            put(butler, summary_of(calexp), summary_name, "ExposureCatalog", **visit)
    return butler


def add_sky_map(
    butler: Butler, ra: float, dec: float, size: int, pixel_scale: float, patches: int = 1
) -> None:
    """Add a sky map of ``size`` pixels and so many ``patches`` a side, about a position in degrees."""
    config = DiscreteSkyMap.ConfigClass()
    config.raList, config.decList, config.radiusList = [ra], [dec], [(size / 2 - 3) * pixel_scale / 3600]
    config.pixelScale, config.tractOverlap, config.projection = pixel_scale, 0.0, "TAN"
    config.tractBuilder["legacy"].patchInnerDimensions = [size // patches] * 2
    config.tractBuilder["legacy"].patchBorder = 0
    DiscreteSkyMap(config).register(SKY_MAP, butler)
