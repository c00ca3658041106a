"""``imagemm subtract``: a difference and its points for each file, then their light curves and a picture."""

import contextlib
import dataclasses
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import astropy.table
import numpy as np
from astropy.io import fits

from ..comparison import differences
from ..core.model.calibration import Calibration
from ..cutouts.result import Cutout
from ..detector import Exposure
from ..difference import Difference
from ..engine.subtraction import places_on, subtract_exposure, with_sky_positions
from ..engine.workers import Workers
from ..errors import InputError, is_io_failure
from ..files import refuse_existing, remove_leftovers, replacing
from ..fits_output import table_hdu, to_ascii
from ..inputs import lsst_images
from ..inputs.plain.cards import UNKNOWN_BAND
from ..options import SolverOptions
from ..patch_options import PatchOptions
from ..stored import read_result
from ..verdict import Verdict
from .sources import Source

_LOG = logging.getLogger(__name__)

LIGHT_CURVES = "light_curves.fits"
PICTURE = "differences.png"
_MOST_SHOWN = 12
_SAME_SOURCE = 2.0
"""In pixels. At five sigma, a new point's place is off by about half of one."""


class _Catalogue:
    """The sources that have an ID: the templates' points, and then the others as they turn up."""

    def __init__(self, templates: Mapping[str, Cutout], positions: Sequence[tuple[float, float]]) -> None:
        self._templates = templates
        self._first = 1 + max(int(np.max(own.points["id"], initial=0)) for own in templates.values())
        self.places = places_on(next(iter(templates.values()))._grid, positions)
        """Rows of x and y of the named ones, and then of the new ones."""

        self._named = len(self.places)

    @property
    def named(self) -> np.ndarray:
        """The user's part of `places`."""
        return self.places[: self._named]

    def identified(self, points: astropy.table.Table, band: str) -> astropy.table.Table:
        """Return a visit's points with a column of IDs."""
        known = self._templates[band].points
        ids = []
        for x, y, is_new in points.iterrows("x", "y", "new"):
            if len(same := known["id"][np.hypot(known["x"] - x, known["y"] - y) < 1e-3]):
                ids.append(same[0])
                continue
            distances = np.hypot(*(self.places - (x, y)).T)
            if not (distances < (_SAME_SOURCE if is_new else 1e-3)).any():
                self.places = np.vstack([self.places, (x, y)])
                distances = np.append(distances, 0)
            ids.append(self._first + distances.argmin())
        points = points.copy()
        points.add_column(np.array(ids, np.int64), 0, "id")
        return points

    def missing(self, points: astropy.table.Table) -> np.ndarray:
        """Return the places of the new sources that a visit's points lack."""
        ids = self._first + np.arange(len(self.places))
        return self.places[~np.isin(ids, points["id"]) & (ids >= self._first + self._named)]


class _Visit(NamedTuple):
    """What is kept of a file for the light curves."""

    source: Source
    band: str
    mjd: float
    calibration: Calibration
    points: astropy.table.Table


class Subtraction:
    """Files to subtract a result from. ``band`` overrides what they say of their own."""

    def __init__(
        self,
        result: Path,
        positions: Sequence[tuple[float, float]],
        band: str | None,
        device: str,
        cores: int,
    ) -> None:
        opened = read_result(result, band)
        if not isinstance(opened, Cutout | Mapping):
            raise InputError(f"{result} was restored from arrays, and has no WCS. Use its subtract method.")
        self._templates = {opened.band: opened} if isinstance(opened, Cutout) else dict(opened)
        self._skies = {name: own._sky() for name, own in self._templates.items()}
        self._band = band
        self._catalogue = _Catalogue(self._templates, positions)
        self._solver = SolverOptions(device=device)
        self._workers = Workers(cores, owns_process=True)

    def write(
        self, sources: Sequence[Source], directory: Path, overwrite: bool
    ) -> Iterator[tuple[Path, Verdict]]:
        """Yield each difference as it is written. Failures are logged, and counted in an error at the end."""
        names = _names(sources)
        _check_outputs(names, directory, overwrite)
        remove_leftovers(directory)
        visits = {}
        panels: dict[str, differences.Panels] = {}
        for name, source in zip(names, sources, strict=True):
            try:
                visit, difference = self._subtract(source, self._catalogue.named)
            except InputError as error:
                if is_io_failure(error) or len(sources) == 1:
                    raise InputError(f"{source.name}: {error}") from error
                _LOG.error("%s failed: %s", source.name, error)
                continue
            visits[name] = visit
            directory.mkdir(parents=True, exist_ok=True)
            hdus = difference._hdus()
            hdus[0].header["FILTER"] = to_ascii(visit.band)
            _write(directory / f"difference_{name}.fits", hdus)
            _write(directory / f"points_{name}.fits", [fits.PrimaryHDU(), table_hdu("points", visit.points)])
            if len(panels) < _MOST_SHOWN:
                panels[name] = differences.Panels.of(difference)
            yield directory / f"difference_{name}.fits", difference.verdict
        if visits:
            _write(
                directory / LIGHT_CURVES, [fits.PrimaryHDU(), table_hdu("light_curves", self._curves(visits))]
            )
            with replacing(directory / PICTURE) as partial:
                differences.picture(panels).savefig(partial, dpi=100)
        if len(visits) < len(sources):
            raise InputError(
                f"{len(sources) - len(visits)} of {len(sources)} files failed, for the reasons above."
            )

    def _subtract(
        self, source: Source, places: np.ndarray, known: Calibration | None = None
    ) -> tuple[_Visit, Difference]:
        image = source.load()
        band = self._band_of(image.band)
        template = self._templates[band]
        detector = lsst_images.from_components(lsst_images.components_of(image))
        exposure = Exposure(0, 0, lambda: contextlib.nullcontext(detector), lsst_images.timing_of(image))
        grid = template._grid
        result = subtract_exposure(
            exposure, grid, self._skies[band], places, self._solver, PatchOptions(), self._workers, known
        )
        difference = with_sky_positions(result.difference, grid, template.unit, template.coadd_wcs)
        # A second look only measures the places that it is given.
        points = difference.points if known is None else difference.points[difference.points["named"]]
        points = self._catalogue.identified(points, band)
        visit = _Visit(source, band, difference.mjd, result.calibration, points)
        return visit, dataclasses.replace(difference, points=points)

    def _band_of(self, stated: str) -> str:
        """Return the template's band for a file's."""
        first, *others = self._templates
        if stated in self._templates:
            return stated
        if not others and (self._band or UNKNOWN_BAND in (stated, first)):
            return first
        raise InputError(
            f"It is in band {stated}, but the template is in {', '.join(self._templates)}. If that is the "
            "same filter under another name, give the template's name for it with --band."
        )

    def _curves(self, visits: Mapping[str, _Visit]) -> astropy.table.Table:
        """Return every source's flux in every visit. What is new in one is measured in the others too."""
        parts = []
        for name, visit in visits.items():
            points = visit.points
            if len(missing := self._catalogue.missing(points)):
                forced = self._subtract(visit.source, missing, visit.calibration)[0].points
                points = astropy.table.vstack([points, forced[~np.isin(forced["id"], points["id"])]])
            part = points["id", "ra", "dec", "flux", "flux_err", "new"]
            for index, (key, value) in enumerate(
                {"name": name, "band": visit.band, "mjd": visit.mjd}.items(), 3
            ):
                part.add_column(np.full(len(part), value), index, key)
            parts.append(part)
        table = astropy.table.vstack(parts)
        table["mjd"].unit = "d"
        table.meta["TIMESYS"] = "TAI"
        table.sort(["id", "mjd"], kind="stable")
        return table


def _names(sources: Sequence[Source]) -> list[str]:
    """Return a distinct name for each file: its own, without its folder and its suffixes."""
    names: list[str] = []
    for source in sources:
        stem = re.sub(r"(?i)(\.(fits?|fts|fz|gz|bz2))+(?=$|\[)", "", Path(source.name).name)
        name = stem = re.sub(r"[^\w.+-]+", "_", stem, flags=re.ASCII).strip("_")[:200]
        while name in names:
            name = f"{stem}_{len(names) + 1}" if name == stem else f"{name}_"
        names.append(name)
    return names


def _check_outputs(names: Sequence[str], directory: Path, overwrite: bool) -> None:
    for name in names:
        if (directory / f"latent_{name}.fits").exists():
            raise InputError(
                f"points_{name}.fits in {directory} is a result's own. Choose another directory."
            )
    if not overwrite:
        files = [f"{kind}_{name}.fits" for name in names for kind in ("difference", "points")]
        refuse_existing(directory / file for file in (*files, LIGHT_CURVES, PICTURE))


def _write(path: Path, hdus: list[Any]) -> None:
    with replacing(path) as partial:
        fits.HDUList(hdus).writeto(partial)
