"""A restored cutout: its arrays and tables, its picture and its file."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import astropy.table
import astropy.units
import astropy.wcs
import numpy as np
from astropy.io import fits

from .. import fits_output
from ..array_subtraction import subtract_arrays
from ..comparison.halves import agreement
from ..difference import Difference
from ..engine.patch import Patch, RestoredPatch
from ..engine.subtraction import AlignedSky, with_sky_positions
from ..geometry import Box, Grid
from ..inputs.fits_wcs import HeaderWcs
from ..models import PatchModel, kept_model
from ..options import SolverOptions
from ..shown import Shown
from ..template import Template, inherited_warnings
from ..verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lsst.daf.butler import Butler

__all__ = ["Cutout"]


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Cutout(Shown):
    """The result of `restore_cutout`. Images are indexed (y, x), in nJy per pixel, with north up."""

    latent: np.ndarray
    """The non-negative sharp image."""

    restored: np.ndarray
    """The latent plus the mean residual: the image to measure fluxes on."""

    variance: np.ndarray
    """Sums over an aperture to the variance of its restored flux; infinite where there are no data."""

    wcs: astropy.wcs.WCS
    """Of those three images."""

    coadd: np.ndarray
    """The weighted mean of the same exposures. Its pixels are ``factor`` times larger."""

    coadd_variance: np.ndarray
    coadd_wcs: astropy.wcs.WCS

    points: astropy.table.Table
    """A row for each unresolved source, with ``x`` and ``y`` in the coadd's pixels."""

    light_curves: astropy.table.Table
    """A row for each point in each visit."""

    visits: astropy.table.Table
    """A row for each detector image: whether it was used, how well it fits, and its corrections."""

    verdict: Verdict
    """Whether the result should be trusted, and if not, why and what to try."""

    band: str
    unit: astropy.units.UnitBase
    """nJy, unless the exposures have no calibration."""

    halves: tuple[np.ndarray, np.ndarray] | None
    """With ``halves=True``, the latents of two halves of the visits."""

    _options: SolverOptions

    smooth: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0), np.float32))
    """The latent without its points: a quasar's host."""

    coadd_psf: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0), np.float32))
    """The PSF of ``coadd`` at its centre, from the corrected PSFs. It is centred, and has unit sum."""

    samples: np.ndarray | None = None
    """With ``samples``, so many other latents that the data allow, indexed (sample, y, x). The scatter over
    them of anything that is measured on the latent is its error."""

    latent_error: np.ndarray | None = None
    """Their standard deviation in each pixel."""

    _model: PatchModel | None = None

    @classmethod
    def _of(
        cls, result: RestoredPatch, patch: Patch, header: dict[str, Any], band: str, options: SolverOptions
    ) -> Self:
        images, factor = result.images, options.factor
        coarse = patch.inner.within(patch.grid.box)
        fine = patch.inner.scaled(factor).within(patch.grid.box.scaled(factor))
        halves = [half[fine].copy() for half in images.halves]
        wcss = [astropy.wcs.WCS(fits.Header(fits_output.refined_header(header, n))) for n in (factor, 1)]
        wcss[0].array_shape, wcss[1].array_shape = patch.inner.scaled(factor).shape, patch.inner.shape
        samples = images.samples[:, *fine].copy() if options.samples else None
        return cls(
            **{
                name: getattr(images, name)[fine].copy()
                for name in ("latent", "smooth", "restored", "variance")
            },
            wcs=wcss[0],
            coadd=images.coadd[coarse].copy(),
            coadd_variance=images.coadd_variance[coarse].copy(),
            coadd_wcs=wcss[1],
            points=result.points,
            light_curves=result.light_curves,
            visits=result.visits,
            verdict=result.verdict,
            band=band,
            unit=astropy.units.Unit(result.unit),
            halves=(halves[0], halves[1]) if halves else None,
            _options=options,
            coadd_psf=images.coadd_psf(patch.tiling, *patch.inner.center),
            samples=samples,
            latent_error=None if samples is None else samples.std(axis=0, ddof=1),
            _model=result.model,
        )

    def model(self, frame: int) -> np.ndarray:
        """Return the image in a row of ``visits`` as the fit predicts it, on the coadd's pixels.

        It has its own flux scale, PSF, sky and variables.

        Raises
        ------
        InputError
            If there is no such row, or if its image was not used.
        """
        return kept_model(self._model).frame(frame)

    def frame_psf(self, frame: int, x: float | None = None, y: float | None = None) -> np.ndarray:
        """Return that image's corrected PSF at a place in the coadd's pixels, by default their middle.

        It is centred, and has unit sum.
        """
        return kept_model(self._model).psf(frame, x, y)

    def difference(self, frame: int) -> np.ndarray:
        """Return the image in a row of ``visits`` less the latent as it sees it, on the latent's flux scale.

        What is left is noise, flaws, and how the points differ from their means. It is NaN without data.

        Raises
        ------
        InputError
            If there is no such row, if its image was not used, or if the cutout was read from a file.
        """
        return kept_model(self._model).difference(frame)

    def subtract(
        self, image: Any, variance: Any, psf: Any, good: Any = None, *, positions: Any = None
    ) -> Difference:
        """Work like `Restoration.subtract`, on a visit that is on the coadd's pixels."""
        difference = subtract_arrays(Template.of(self, self._options), image, variance, psf, good, positions)
        return with_sky_positions(difference, self._grid, self.unit, self.coadd_wcs)

    def subtract_visits(
        self, butler: "Butler", *, collections: str | Sequence[str] | None = None, **options: Any
    ) -> dict[tuple[int, int], Difference]:
        """Subtract the latent from a Butler's detector images, and return each by its visit and detector.

        Parameters
        ----------
        butler, collections
            As for `restore_cutout`.
        **options
            Those of `restore_cutout` that choose and read the images. Without ``visits``, all are taken that
            this cutout has not fitted. Fluxes are also measured at the ``positions``, given as RA and Dec.

        Raises
        ------
        InputError
            If no such image can be subtracted, or if an argument cannot be used. One among several that
            cannot is named in a warning, and left out.
        """
        from .subtracting import subtract_visits

        return subtract_visits(self, butler, collections, options)

    @property
    def _grid(self) -> Grid:
        return Grid(HeaderWcs(self.coadd_wcs), Box(0, 0, *self.coadd.shape[::-1]))

    def _sky(self) -> AlignedSky:
        scene = Template.of(self, self._options).scene()
        return AlignedSky(scene, str(self.unit), inherited_warnings(self.verdict))

    @property
    def agreement(self) -> np.ndarray | None:
        """With ``halves=True``, the fainter half over the brighter; NaN where neither has light."""
        return None if self.halves is None else agreement(*self.halves, self.variance)

    def plot(self) -> "Figure":
        """Show the coadd, the latent and the restored image with one stretch.

        With samples, the latent over its error stands beside them.
        Below them come the halves, if they were fitted, and the light curves of named and variable points.
        """
        from ..comparison import figures

        return figures.result_picture(self, self.coadd_variance, self.points, {self.band: self.light_curves})

    def _hdus(self) -> list[Any]:
        tables = {name: getattr(self, name) for name in ("points", "light_curves", "visits")}
        wcss = self.wcs, self.coadd_wcs
        hdus = fits_output.result_hdus(self, self._options, self.coadd_variance, tables, wcss)
        hdus[0].header.update(fits_output.run_cards(self.band, self._options, self.verdict, self.visits))
        return hdus

    def __repr__(self) -> str:
        ra, dec = np.degrees(self._grid.wcs.pixel_to_sky(*np.transpose([self._grid.box.center]))).ravel()
        count = len(set(self.visits["visit"][self.visits["used"]]))
        height, width = self.latent.shape
        size = f"{width} pixels a side" if width == height else f"{width} x {height} pixels"
        return (
            f"Cutout at RA {ra % 360:.6f}, Dec {dec:+.6f} in band {self.band}: {size}, "
            f"{count} visits, {len(self.points)} points.\n{self.verdict}"
        )
