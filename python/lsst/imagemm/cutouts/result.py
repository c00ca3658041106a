"""A restored cutout: its arrays and tables, its picture and its file."""

import abc
import base64
import dataclasses
import html
import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import astropy.table
import astropy.units
import astropy.wcs
import numpy as np
from astropy.io import fits

from .. import fits_output
from ..comparison.halves import agreement
from ..engine.patch import Patch, RestoredPatch
from ..files import refuse_existing, replacing
from ..models import PatchModel, kept_model
from ..options import SolverOptions
from ..verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Cutout"]

MOST_CURVES = 6


class Shown(abc.ABC):
    """A result that has a picture for a notebook, and a file."""

    @abc.abstractmethod
    def plot(self) -> "Figure":
        """Return the picture."""

    @abc.abstractmethod
    def _hdus(self) -> list[Any]: ...

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one FITS file, with an extension named for each image and table."""
        if not overwrite:
            refuse_existing([Path(path)], "Pass overwrite=True to replace it.")
        with replacing(Path(path)) as partial:
            fits.HDUList(self._hdus()).writeto(partial)

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.plot().savefig(png, format="png", dpi=100)
        return png.getvalue()

    def _repr_html_(self) -> str:
        picture = f"data:image/png;base64,{base64.b64encode(self._repr_png_()).decode()}"
        text = f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'
        return f'<img alt="The coadd beside the sharp images" src="{picture}">{text}'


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

        images = {"coadd": self.coadd, "latent": self.latent, "restored": self.restored}
        shown = figures.notable(self.points, self.light_curves, MOST_CURVES)
        curves = {self.band: self.light_curves}
        return figures.side_by_side(
            images, self.coadd_variance, self.halves, 3.6, shown, curves, self.latent_error
        )

    def _hdus(self) -> list[Any]:
        def image(name: str, wcs: astropy.wcs.WCS, pixels: Any, power: int = 1) -> fits.ImageHDU:
            header = wcs.to_header()
            header["BUNIT"] = (self.unit**power).to_string("fits")
            return fits.ImageHDU(pixels, header, name=name)

        latent = image("LATENT", self.wcs, self.latent)
        hdus = [
            fits.PrimaryHDU(latent.data, latent.header),
            image("RESTORED", self.wcs, self.restored),
            image("VARIANCE", self.wcs, self.variance, 2),
            image("COADD", self.coadd_wcs, self.coadd),
            image("COADD_VARIANCE", self.coadd_wcs, self.coadd_variance, 2),
            *(
                fits_output.table_hdu(name, getattr(self, name))
                for name in ("points", "light_curves", "visits")
            ),
        ]
        if self.halves is not None:
            hdus += map(image, ("FIRST_HALF", "SECOND_HALF"), [self.wcs] * 2, self.halves)
            hdus.append(image("AGREEMENT", self.wcs, self.agreement, 0))
        hdus += [image("SMOOTH", self.wcs, self.smooth), fits.ImageHDU(self.coadd_psf, name="COADD_PSF")]
        if self.samples is not None:
            hdus += (
                image("LATENT_ERROR", self.wcs, self.latent_error),
                image("SAMPLES", self.wcs, self.samples),
            )
        hdus[0].header.update(fits_output.run_cards(self.band, self._options, self.verdict, self.visits))
        hdus[0].header["IMM_SIGM"] = self._options.width
        return hdus

    def __repr__(self) -> str:
        (ra, dec), count = self.wcs.wcs.crval, len(set(self.visits["visit"][self.visits["used"]]))
        return (
            f"Cutout at RA {ra:.6f}, Dec {dec:+.6f} in band {self.band}: {len(self.latent)} pixels a side, "
            f"{count} visits, {len(self.points)} points.\n{self.verdict}"
        )
