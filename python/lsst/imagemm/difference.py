"""A visit less a template: what `Restoration.subtract` and its relatives return."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from .core.model.calibration import SKY, Calibration
from .shown import Shown
from .verdict import Verdict

if TYPE_CHECKING:
    import astropy.table
    import astropy.wcs
    from matplotlib.figure import Figure

__all__ = ["Difference"]

_FRAME_CARDS = {"dx": "IMM_DX", "dy": "IMM_DY", "flux_scale": "IMM_SCAL", "chi2": "IMM_CHI2"}


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Difference(Shown):
    """A visit less the template. Images are on the pixels of the template's coadd, and on its flux scale."""

    image: np.ndarray
    """It is NaN where the visit or the template has no data."""

    variance: np.ndarray
    """Of the visit, the template and the PSF together. It is infinite where there are no data."""

    model: np.ndarray
    """What was subtracted: the template through the visit's PSF, plus the visit's sky."""

    psf: np.ndarray
    """The visit's corrected PSF near the middle. It is centred, and has unit sum."""

    points: "astropy.table.Table"
    """A row for each of the template's points, each named position and each ``new`` point: ``x`` and ``y``,
    its whole ``flux`` in this visit with ``flux_err``, and that flux's ``change`` from the template."""

    frame: dict[str, float]
    """The visit's ``chi2`` per pixel on the sources, and its corrections as in `Restoration.frames`."""

    verdict: Verdict
    """Whether the difference should be trusted, and if not, why and what to try."""

    unit: Any = None
    """The astropy unit of the fluxes, if the template has one."""

    wcs: "astropy.wcs.WCS | None" = None
    """Of the images, if the template has one."""

    mjd: float = np.nan
    """The middle of the visit in TAI, if it is known."""

    def plot(self) -> "Figure":
        """Show the visit, the template as it sees it, and their difference, with circles on new points."""
        from .comparison import differences

        return differences.picture({"": differences.Panels.of(self)})

    def _hdus(self) -> list[Any]:
        from astropy.io import fits

        from .fits_output import image_hdu, table_hdu, verdict_cards

        image = image_hdu("DIFFERENCE", self.image, self.wcs, self.unit)
        image.header.update(verdict_cards(self.verdict))
        image.header.update(
            {card: self.frame[key] for key, card in _FRAME_CARDS.items() if np.isfinite(self.frame[key])}
        )
        if np.isfinite(self.mjd):
            image.header.update({"MJD-AVG": self.mjd, "TIMESYS": "TAI"})
        return [
            fits.PrimaryHDU(image.data, image.header),
            image_hdu("VARIANCE", self.variance, self.wcs, self.unit, 2),
            image_hdu(
                "MASK", np.isnan(self.image).view(np.uint8), self.wcs, cards={"HIERARCH MP_NO_DATA": 0}
            ),
            image_hdu("MODEL", self.model, self.wcs, self.unit),
            image_hdu("PSF", self.psf),
            table_hdu("points", self.points),
        ]

    def __repr__(self) -> str:
        height, width = self.image.shape
        new = self.points["new"].sum()
        return f"Difference of {width} x {height} pixels, with {new} new points.\n{self.verdict}"


def frame_row(
    tallies: list[Any], calibration: Calibration, variance_scale: float, unit: float = 1.0
) -> dict[str, float]:
    """Return `Difference.frame`, given each piece's `Tally`, and the unit in which fluxes were counted."""
    chi2, lit = np.sum(tallies, axis=0)[:2]
    row = calibration.table(np.array([[chi2, lit, 0]]), np.array([variance_scale]))[0]
    names = [
        name for name in row.dtype.names if name[-2:] not in ("_x", "_y") and name != "rejected_fraction"
    ]
    return {name: float(row[name]) for name in names} | {"sky": float(calibration.corrections[0, SKY] * unit)}
