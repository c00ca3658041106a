"""A cutout in several bands."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import astropy.table
import numpy as np
from astropy.io import fits

from ..difference import Difference
from ..engine.point_tables import SAME_POINT
from ..errors import InputError
from ..fits_output import to_ascii
from ..shown import Shown
from ..verdict import Verdict
from .result import Cutout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["ColourCutout"]


class ColourCutout(Shown, Mapping[str, Cutout]):
    """The result of `restore_cutout` for a list of bands: a mapping from each to its `Cutout`.

    A point has one ``id`` and position in all of them. In the file, each extension's name ends in its band.
    """

    def __init__(self, cutouts: Mapping[str, Cutout], left_out: Sequence[str]) -> None:
        self._cutouts = dict(cutouts)
        self.left_out = tuple(left_out)
        """The bands that were asked for, but have no usable data."""

    def __getitem__(self, band: str) -> Cutout:
        return self._cutouts[band]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cutouts)

    def __len__(self) -> int:
        return len(self._cutouts)

    @property
    def verdict(self) -> Verdict:
        """The warnings of all bands."""
        return Verdict(
            tuple(f"Band {band}: {text}" for band, own in self.items() for text in own.verdict.warnings)
        )

    def plot(self) -> "Figure":
        """Show the coadds and the latents in colour, with one stretch and balance.

        Below them come the light curves of the points that are named, or that vary in any band.
        """
        from ..comparison import colour, figures

        images = {
            name: {band: getattr(own, name) for band, own in self.items()} for name in ("coadd", "latent")
        }
        notable = [
            figures.notable(own.points, own.light_curves, figures.MOST_CURVES) for own in self.values()
        ]
        points = astropy.table.vstack(notable, metadata_conflicts="silent")
        points = points[np.sort(np.unique(points["id"], return_index=True)[1])[: figures.MOST_CURVES]]
        variances = {band: own.coadd_variance for band, own in self.items()}
        curves = {band: _curves_at(points, own) for band, own in self.items()}
        return colour.side_by_side(images, variances, 5, points, curves)

    def subtract(
        self,
        image: Any,
        variance: Any,
        psf: Any,
        good: Any = None,
        *,
        band: str | None = None,
        positions: Any = None,
    ) -> Difference:
        """Work like `Cutout.subtract`, in the visit's ``band``."""
        if band not in self:
            raise InputError(f"band must be the visit's, and one of {', '.join(self)}; not {band!r}.")
        return self[str(band)].subtract(image, variance, psf, good, positions=positions)

    def _hdus(self) -> list[Any]:
        hdus: list[Any] = [
            fits.PrimaryHDU(
                header=fits.Header({"BANDS": to_ascii(",".join(self)), "IMM_OK": self.verdict.trusted})
            )
        ]
        for band, cutout in self.items():
            latent, *others = cutout._hdus()
            for hdu in (fits.ImageHDU(latent.data, latent.header, "LATENT"), *others):
                hdu.header["EXTNAME"], hdu.header["FILTER"] = f"{hdu.name}_{to_ascii(band)}", to_ascii(band)
                hdus.append(hdu)
        return hdus

    def __repr__(self) -> str:
        lines = [repr(own).partition("\n")[0] for own in self.values()]
        lines += [f"Band {band} has no usable data, and is left out." for band in self.left_out]
        return "\n".join([*lines, str(self.verdict)])


def _curves_at(points: astropy.table.Table, cutout: Cutout) -> astropy.table.Table:
    """Return a band's light curves at some points' places, under their IDs. Bands fitted apart share none."""
    own = cutout.points
    parts = [cutout.light_curves[:0]]
    for point in points:
        near = own["id"][np.hypot(own["x"] - point["x"], own["y"] - point["y"]) < SAME_POINT]
        parts.append(cutout.light_curves[np.isin(cutout.light_curves["id"], near[:1])])
        parts[-1]["id"][:] = point["id"]
    return astropy.table.vstack(parts)
