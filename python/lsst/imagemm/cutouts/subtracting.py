"""A cutout as the template for a Butler's visits."""

import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..difference import Difference
from ..engine.subtraction import places_on, subtract_exposure, with_sky_positions
from ..engine.workers import Workers
from ..errors import InputError, NoUsableInputError
from ..geometry import pixel_sides
from ..options import SolverOptions
from ..progress import with_progress
from . import finding
from .request import CutoutOptions, checked_options
from .restoring import datasets_of
from .result import Cutout

if TYPE_CHECKING:
    from lsst.daf.butler import Butler

_LOG = logging.getLogger("lsst.imagemm.cutout")
_OF_THE_FIT = {*SolverOptions.names(), "absent", "halves", "max_visits", "pixel_scale", "star_field"} - {
    "device"
}


def subtract_visits(
    cutout: Cutout, butler: "Butler", collections: str | Sequence[str] | None, options: Mapping[str, Any]
) -> dict[tuple[int, int], Difference]:
    """Work as `Cutout.subtract_visits` says."""
    for name in sorted(options.keys() & _OF_THE_FIT):
        raise InputError(
            f"{name} is an option of the fit, and subtract_visits does not fit the latent again."
        )
    options = checked_options(options)
    own = CutoutOptions.among(options)
    solver = SolverOptions.among({"device": cutout._options.device} | options)
    grid, sky = cutout._grid, cutout._sky()
    positions = places_on(grid, options["positions"])
    ra, dec = np.degrees(grid.wcs.pixel_to_sky(*np.transpose([grid.box.center]))).ravel()
    size = np.degrees(pixel_sides(grid.wcs, *grid.box.center).max()) * max(grid.box.shape)
    fitted = set() if own.visits is not None else set(cutout.visits["visit"][cutout.visits["used"]].tolist())
    workers = Workers(own.cores or 1)
    differences, failures = {}, []
    with finding.explained_refusals():
        path = finding.search_path(butler, collections)
        found = finding.find(
            butler, path, ra, dec, size, cutout.band, own.dataset_type, own.visits, own.where
        )
        datasets, patch_options = datasets_of(found, options, own.visits)
        with datasets:
            datasets.keep({exposure.visit for exposure in datasets.exposures} - fitted)
            if not datasets.exposures:
                raise NoUsableInputError(
                    "The cutout has fitted every visit here. Name some in visits, or use difference."
                )
            for exposure in with_progress(datasets.exposures, len(datasets.exposures), "Subtracting"):
                name = f"Visit {exposure.visit} detector {exposure.detector}"
                try:
                    result = subtract_exposure(exposure, grid, sky, positions, solver, patch_options, workers)
                except InputError as error:
                    failures.append(f"{name} is left out. {error}")
                    _LOG.warning("%s", failures[-1])
                    continue
                difference = with_sky_positions(result.difference, grid, cutout.unit, cutout.coadd_wcs)
                differences[exposure.visit, exposure.detector] = difference
                if not difference.verdict.trusted:
                    _LOG.warning("%s: %s", name, difference.verdict)
    if not differences:
        raise NoUsableInputError(f"None of {len(failures)} images could be subtracted. {failures[0]}")
    return differences
