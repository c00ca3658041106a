"""The unknowns of whole frames, which span the field's pieces. Importing this does not start TensorFlow."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from ...errors import InputError
from ..operators.kernels import shifted
from .observations import Observations
from .points import Points
from .psf_correction import PsfCorrection
from .significance import STEADY

DX, DY, SCALE, SKY = range(4)

DISTORTION_COLUMNS = "dx_dx", "dx_dy", "dy_dx", "dy_dy"

ALIKE = 0.15
"""Frames whose fluxes differ by less are left to the linear fit."""


class Piece(NamedTuple):
    """A piece of the field."""

    frames: np.ndarray
    """The number that each of its frames has among all frames."""

    data: Observations
    center: tuple[float, float] = (0.0, 0.0)
    """Its u and v, which run from -1 to 1 over the field."""

    span: tuple[float, float] = (1.0, 1.0)
    """Its half sides in the same units."""

    own: tuple[slice, slice] = slice(None), slice(None)
    """The part of it that no other piece has for its own."""

    named: Points | None = None
    """The points that the user names in it."""

    def select(self, chosen: np.ndarray) -> "Piece":
        """Return the piece with the frames for which ``chosen`` is true."""
        named = self.named and self.named.select(np.s_[:], chosen)
        return self._replace(
            frames=self.frames[chosen], data=self.data.select(np.flatnonzero(chosen)), named=named
        )


def deal_halves(seeing: np.ndarray) -> np.ndarray:
    """Return a 0 or a 1 for each visit. They are dealt out from the sharpest, so the halves are alike."""
    if len(seeing) < 2:
        raise InputError("halves needs two usable visits or more, and there is one.")
    ranks = np.argsort(np.argsort(seeing, kind="stable"))
    return np.array([0, 1, 1, 0])[ranks % 4]


class Corrections(NamedTuple):
    """What calibration does to each frame of one piece."""

    maps: np.ndarray
    """Those through which its pixels are resampled, as in `MovedFrames`."""

    shifts: np.ndarray
    """What is left of its offset in x and y. It is under a pixel, and goes into its PSF."""

    scales: np.ndarray
    skies: np.ndarray


@dataclasses.dataclass
class Calibration:
    """The corrections of all frames."""

    corrections: np.ndarray
    """For each frame: its sources' offset at the field's centre (DX, DY), their relative excess of flux
    (SCALE) and its SKY."""

    distortions: np.ndarray
    """Indexed (frame, x or y, u or v): how that offset grows over the field."""

    psf: PsfCorrection
    noise: np.ndarray
    """For each frame, the factor by which its variances understate the noise of a sum over a PSF."""

    correlation: float = 1.0
    """How many times that noise's variance is a single pixel's, in a typical frame."""

    mottling: float = 1.0
    """How many times more than their errors the frames' blank apertures then still scatter."""

    refused: dict[int, str] = dataclasses.field(default_factory=dict)
    """The frames that contradict the others, with the reason."""

    at_limit: set[int] = dataclasses.field(default_factory=set)
    """The frames whose correction would be larger than is allowed."""

    disputed: bool = False
    """Whether frames contradict each other, with no majority to decide."""

    landmarks: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 3)))
    """Compact sources, as rows of x and y in pixels from the field's centre, and the error of either."""

    band_offset: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(2))
    """The part of every frame's offset by which this band lies off the others."""

    @classmethod
    def none(cls, count: int) -> Self:
        """Return the calibration that changes nothing."""
        return cls(np.zeros((count, 4)), np.zeros((count, 2, 2)), PsfCorrection.none(count), np.ones(count))

    def usable(self, piece: Piece) -> Piece:
        """Return a piece without its refused frames."""
        kept = ~np.isin(piece.frames, list(self.refused))
        return piece if kept.all() else piece.select(kept)

    def on(self, piece: Piece) -> Corrections:
        """Return the corrections of a piece's frames."""
        corrections = self.corrections[piece.frames]
        distortions = self.distortions[piece.frames]
        offsets = corrections[:, [DX, DY]] + distortions @ piece.center
        sides = np.array(piece.data.shape[::-1])
        slopes = distortions * 2 * np.array(piece.span) / sides
        # Resampling widens masks and correlates the noise, which a distortion must be worth.
        negligible = 2 * STEADY * np.median(piece.data.psf.widths)
        slopes[np.abs(distortions * piece.span).sum(axis=2).max(axis=1) < negligible] = 0
        # Whole pixels move without loss, and keep a frame in line with the others where no PSF is used.
        whole = np.rint(offsets)
        maps = np.dstack([np.eye(2) + slopes, whole - slopes @ ((sides - 1) / 2)])
        return Corrections(maps, offsets - whole, 1 + corrections[:, SCALE], corrections[:, SKY].copy())

    def apply(self, piece: Piece) -> Piece:
        """Return the usable frames of a piece, with their corrections made."""
        piece = self.usable(piece)
        if not len(piece.frames):
            return piece
        maps, shifts, scales, skies = self.on(piece)
        psf = self.psf.apply(piece.data.psf, piece.frames, np.array(piece.center), np.array(piece.span))
        psf = psf.on_aperture_scale()
        if shifts.any():
            variation = None if psf.variation is None else shifted(psf.variation, shifts[:, None])
            psf = dataclasses.replace(psf, stamps=shifted(psf.stamps, shifts), variation=variation)
        data = dataclasses.replace(piece.data, psf=psf)
        return piece._replace(data=data.moved(maps).rescaled(scales, skies, self.noise[piece.frames]))

    def contradicted_scales(self) -> np.ndarray:
        """Return the flux scales that cloud cannot explain.

        It only dims, by a little or a few of the frames.
        """
        scales = 1 + np.delete(self.corrections[:, SCALE], list(self.refused))
        is_off = np.abs(np.log(scales)) > 2 * ALIKE
        is_cloud = (scales < 1) & (scales > 0.1) & (2 * is_off.sum() < len(scales))
        return scales[is_off & ~is_cloud]

    def table(self, tallies: np.ndarray, variance_scale: np.ndarray) -> np.ndarray:
        """Return a row for each frame, given its chi-squared and its pixels used and rejected."""
        chi2, used, rejected = tallies.T
        with np.errstate(invalid="ignore"):
            columns = {"chi2": chi2 / used, "rejected_fraction": rejected / (used + rejected)}
        columns["variance_scale"] = variance_scale * self.noise
        columns |= dict(
            zip(("dx", "dy", "flux_scale", "sky"), (self.corrections + np.eye(4)[SCALE]).T, strict=True)
        )
        columns |= self.psf.columns()
        columns |= dict(zip(DISTORTION_COLUMNS, self.distortions.reshape(-1, 4).T, strict=True))
        return np.array(list(zip(*columns.values(), strict=True)), [(name, float) for name in columns])
