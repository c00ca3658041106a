"""Putting exposures, their dimension records and a patch grid into a Butler repository."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lsst import sphgeom
from lsst.daf.butler import Butler, DatasetRef, DatasetType, FileDataset, Timespan
from lsst.images import VisitImage
from lsst.images.serialization import open_archive
from lsst.resources import ResourcePath

from ..detector import Timing
from ..errors import InputError, is_io_failure
from ..files import workshop
from ..geometry import Box, Wcs, pixel_sides, unit_vectors
from ..inputs import lsst_images, patch_grid, timing
from ..inputs.ast_wcs import AstWcs
from ..inputs.compression import precompressed
from ..inputs.fits_wcs import parse_wcs
from ..progress import with_progress
from ..registration.placement import check_not_singular
from .grid_request import GridRequest
from .grids import Footprint, resolve
from .sources import INSTRUMENT, VISIT_LIMIT, Source, digest
from .visits import Originals

_LOG = logging.getLogger(__name__)

_FINGERPRINT = "IMM_HASH"


class Ingested(NamedTuple):
    """What became of one source."""

    name: str
    visit: int
    detector: int
    failure: str
    """Why it could not be ingested; its visit and detector are then -1."""

    is_copy: bool = False


def ingest(
    butler: Butler,
    sources: Sequence[Source],
    collection: str,
    skymap: str,
    request: GridRequest,
    overwrite: bool,
    staging: Path | None = None,
) -> list[Ingested]:
    """Ingest what is not there yet, and say what became of each source. An unusable one is skipped.

    With a ``staging`` directory on the repository's disk, only masks are compressed, which is quicker.
    """
    butler.collections.register(collection)
    for name, dimensions, storage_class in (
        ("calexp", ("instrument", "visit", "detector"), "VisitImage"),
        (patch_grid.DATASET_TYPE, ("skymap", "tract", "patch"), "StructuredDataDict"),
    ):
        butler.registry.registerDatasetType(
            DatasetType(name, dimensions, storage_class, universe=butler.dimensions)
        )
    footprints, failures, added, results = [], [], 0, []
    originals = Originals()
    for source in with_progress(sources, len(sources), "Ingesting"):
        try:
            image = source.load()
            wcs, box = AstWcs.from_projection(image.sky_projection), lsst_images.from_images_box(image.bbox)
            check_not_singular(wcs, box)
            if not re.fullmatch(r"[\w+-][\w.+-]{0,31}", image.band, re.ASCII):
                raise InputError(f"Its band {image.band!r} must be at most 32 letters, digits or . _ + -.")
        except InputError as error:
            if is_io_failure(error):
                raise
            results.append(Ingested(source.name, -1, -1, str(error)))
            failures.append(f"{source.name}: {error}")
            if len(sources) > 1:
                _LOG.warning("Skipping %s", failures[-1])
            continue
        if original := originals.copied_from(
            source.name, image.image.array, image.band, lsst_images.timing_of(image).mjd
        ):
            results.append(Ingested(source.name, -1, -1, f"It is a copy of {original}.", True))
            _LOG.warning("Skipping %s: %s", source.name, results[-1].failure)
            continue
        footprints.append(Footprint(*wcs.pixel_to_sky(*box.outline()), pixel_sides(wcs, *box.center).mean()))
        frame = image.sky_projection.pixel_frame
        visit = int(source.fingerprint, 16) % VISIT_LIMIT if frame.visit is None else frame.visit
        results.append(Ingested(source.name, visit, frame.detector, ""))
        added += _put(butler, source, image, results[-1], _region(wcs, box), collection, overwrite, staging)
    if not footprints:
        raise InputError(f"No input is usable. {failures[0]}")
    _LOG.info(
        "Ingested %d exposures; %d were there already and %d unusable.",
        added,
        len(footprints) - added,
        len(failures),
    )
    _ensure_grid(butler, footprints, collection, skymap, request)
    return results


def _region(wcs: Wcs, box: Box) -> sphgeom.ConvexPolygon:
    directions = unit_vectors(*wcs.pixel_to_sky(*box.grown(2).outline(2)))
    return sphgeom.ConvexPolygon([sphgeom.UnitVector3d(*direction) for direction in directions])


def _put(
    butler: Butler,
    source: Source,
    image: VisitImage,
    entry: Ingested,
    region: Any,
    collection: str,
    overwrite: bool,
    staging: Path | None,
) -> bool:
    """Store an exposure; return whether it was new."""
    visit, detector = entry.visit, entry.detector
    data_id = {"instrument": INSTRUMENT, "visit": visit, "detector": detector}
    if existing := butler.find_dataset("calexp", data_id, collections=collection):
        if _stored_fingerprint(butler.getURI(existing), source) == source.fingerprint:
            return False
        if not overwrite:
            raise InputError(
                f"{source.name} is visit {visit} detector {detector}, which {collection} "
                "already has with other contents or settings. Use --overwrite to replace it."
            )
        butler.pruneDatasets([existing], purge=True, unstore=True, disassociate=True)
    _LOG.info("%s is visit %d detector %d.", Path(source.name).name, visit, detector)
    image.metadata[_FINGERPRINT] = source.fingerprint
    with butler.transaction():
        _register_dimensions(butler, data_id, image.band, region, lsst_images.timing_of(image))
        ref = DatasetRef(butler.get_dataset_type("calexp"), butler.registry.expandDataId(data_id), collection)
        if source.file is not None:
            butler.ingest(FileDataset(source.file.resolve().as_uri(), ref), transfer="copy")
        elif staging is None:
            with precompressed(image):
                butler.put(image, ref)
        else:
            with workshop(staging) as directory:
                path = (directory / "calexp.fits").resolve()
                with precompressed(image, only_mask=True):
                    image.write(str(path), compression_options=dict.fromkeys(("image", "variance", "mask")))
                butler.ingest(FileDataset(path.as_uri(), ref), transfer="move")
    return True


def _stored_fingerprint(uri: ResourcePath, source: Source) -> Any:
    if source.file is not None:
        with uri.as_local() as local:
            return digest(Path(local.ospath))
    with open_archive(uri) as reader:
        return reader.get_tree().metadata.get(_FINGERPRINT)


def _register_dimensions(
    butler: Butler, data_id: dict[str, Any], band: str, region: Any, when: Timing
) -> None:
    instrument, visit, detector = {"instrument": INSTRUMENT}, data_id["visit"], data_id["detector"]
    limits = {"visit_max": VISIT_LIMIT, "exposure_max": VISIT_LIMIT, "detector_max": 2**14}
    known = butler.query_dimension_records("visit", instrument=INSTRUMENT, visit=visit, explain=False)
    whole = sphgeom.ConvexPolygon(
        [*region.getVertices(), *(v for row in known for v in row.region.getVertices())]
    )
    begin, end = timing.span(when)
    for element, record in (
        ("instrument", {"name": INSTRUMENT, **limits}),
        ("physical_filter", {**instrument, "name": band, "band": band}),
        ("detector", {**instrument, "id": detector, "full_name": str(detector)}),
        ("day_obs", {**instrument, "id": 0}),
        (
            "visit",
            {
                **instrument,
                "id": visit,
                "name": str(visit),
                "physical_filter": band,
                "day_obs": 0,
                "region": whole,
                "timespan": None if begin is None else Timespan(begin, end),
                "exposure_time": when.seconds if when.seconds > 0 else None,
            },
        ),
        ("visit_detector_region", {**data_id, "region": region}),
    ):
        butler.registry.syncDimensionData(element, record, update=True)


def _ensure_grid(
    butler: Butler, footprints: list[Footprint], collection: str, skymap: str, request: GridRequest
) -> None:
    """Make the patches, unless the collection has them."""
    if refs := butler.query_datasets(
        patch_grid.DATASET_TYPE, collection, data_id={"skymap": skymap}, explain=False, limit=None
    ):
        stored = [butler.get(ref) for ref in refs]
        header, whole = stored[0]["wcs"], patch_grid.whole_box(stored)
        if request != GridRequest() and (resolve(request, footprints), len(list(request.patches(whole)))) != (
            (header, whole),
            len(refs),
        ):
            raise InputError(
                f"The grid {skymap!r} exists and is not the one asked for; name a new one with --skymap."
            )
        wcs = AstWcs.like(parse_wcs(header), whole)
        if outside := sum(not _overlaps(wcs, whole, footprint) for footprint in footprints):
            _LOG.warning(
                "%d exposures lie outside the existing grid %r; --skymap makes a new one.", outside, skymap
            )
        return
    header, whole = resolve(request, footprints)
    wcs, patches, tract = (
        AstWcs.like(parse_wcs(header), whole),
        list(request.patches(whole)),
        {"skymap": skymap, "tract": 0},
    )
    if not any(_overlaps(wcs, whole, footprint) for footprint in footprints):
        raise InputError("No exposure overlaps the grid that was asked for.")
    columns = len({inner.x0 for inner, _ in patches})
    record = {"name": skymap, "hash": bytes.fromhex(digest(skymap, header, patches))[:20], "tract_max": 1}
    with butler.transaction():
        butler.registry.syncDimensionData(
            "skymap", {**record, "patch_nx_max": columns, "patch_ny_max": len(patches) // columns}
        )
        butler.registry.syncDimensionData("tract", {"skymap": skymap, "id": 0, "region": _region(wcs, whole)})
        for number, (inner, outer) in enumerate(patches):
            cell = {"cell_x": number % columns, "cell_y": number // columns}
            butler.registry.syncDimensionData(
                "patch", {**tract, "id": number, **cell, "region": _region(wcs, outer)}
            )
            grid = patch_grid.to_dict(header, inner, outer)
            butler.put(grid, patch_grid.DATASET_TYPE, {**tract, "patch": number}, run=collection)
    _LOG.info("Made a grid of %d x %d pixels in %d patches.", whole.x1, whole.y1, len(patches))


def _overlaps(wcs: Wcs, box: Box, footprint: Footprint) -> bool:
    x, y = wcs.sky_to_pixel(footprint.ra, footprint.dec)
    return bool(x.max() > box.x0 and x.min() < box.x1 and y.max() > box.y0 and y.min() < box.y1)
