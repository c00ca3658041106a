"""Whether a result should be trusted, and if not, why and what to try."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .core.operators.kernels import extend_wings

__all__ = ["Verdict"]

CHI2_RANGE = 0.2, 3.0
"""A good fit gives 1 on independent pixels, and down to a half on resampled ones."""

MOST_REJECTED = 0.05
UNDERSAMPLED = 1.9
"""The FWHM, in pixels, below which a PSF cannot be shifted or resampled faithfully."""

_LARGEST_PSF_OFFSET = 0.3
"""In pixels. A lopsided PSF peaks about a tenth of a pixel from its centroid, and a miscounted stamp half."""

_LARGEST_BAND_OFFSET = 0.5
"""In pixels. Refraction and a survey's errors move a band by less."""

_LARGEST_PSF_EDGE = 0.01
"""As a share of the peak. A Moffat profile then has a twentieth of its light outside the stamp."""

_WIDEST_PIXEL_RATIO = 1.8
"""Cameras on the ground differ by less, as HSC's and DECam's do by 1.6. HST's and theirs differ by more."""

_FEWEST_PIXELS = 100
"""With so many, chance moves a frame's chi-squared per pixel by 0.14."""

NO_DATA = "of the result has no data"

_LARGEST_MOTTLING = 1.3
_LARGEST_PSF_CORRECTION = 0.1
_LARGEST_PSF_MISMATCH = 0.02
"""As a share of a star's peak: a third of that of a companion which is three magnitudes fainter."""


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What speaks against a result. Printing it gives a short report."""

    warnings: tuple[str, ...] = ()
    """Each names a reason for doubt, and what to try. A sound run has none."""

    @property
    def trusted(self) -> bool:
        """Whether there are no warnings."""
        return not self.warnings

    def __str__(self) -> str:
        if self.trusted:
            return "The result passed every check."
        return "\n".join(["Do not trust this result as it is:", *(f"- {text}" for text in self.warnings)])


def psf_fwhm(stamp: np.ndarray) -> float:
    """Return the FWHM of the Gaussian that falls like a centred stamp from its middle to the next pixels."""
    if min(stamp.shape) < 3:
        return 0.0
    row, column = (side // 2 for side in stamp.shape)
    beside = (stamp[row - 1 : row + 2 : 2, column].sum() + stamp[row, column - 1 : column + 2 : 2].sum()) / 4
    if not 0 < beside < stamp[row, column]:
        return 0.0 if beside <= 0 else np.inf
    return float(2 * np.sqrt(np.log(2) / np.log(stamp[row, column] / beside)))


def psf_edge(stamp: np.ndarray) -> float:
    """Return the share of its peak at which a centred stamp ends, unless its wings can be continued."""

    def edge(part: np.ndarray) -> float:
        middles = part[len(part) // 2], part[:, part.shape[1] // 2]
        # Stamps of several sizes are padded to one.
        return (
            max(float(np.mean(line[line != 0][[0, -1]])) if line.any() else 0 for line in middles)
            / part.max()
        )

    return edge(stamp if edge(stamp) < _LARGEST_PSF_EDGE else extend_wings(stamp))


def judge(
    *,
    tallies: np.ndarray,
    unconverged: tuple[int, int],
    skipped: Sequence[str],
    fwhms: Sequence[float],
    doubts: Iterable[Sequence[str]],
    calibration: Any,
    variance: np.ndarray,
    psf_offsets: Sequence[tuple[float, float]] = (),
    psf_edges: Sequence[float] = (),
    pixel_sides: Sequence[float] = (1.0,),
    has_zero_points: bool = True,
) -> Verdict:
    """Weigh up a fit.

    Parameters
    ----------
    tallies
        For each frame: its chi-squared, and its pixels used and rejected.
    unconverged
        The tiles that stopped short of the tolerance, and all tiles.
    skipped
        Why each input was left out that should have been used.
    fwhms
        Of the PSFs of the frames that were used, in their own pixels or in the grid's, whichever are wider.
    doubts
        What reading each of those frames left in doubt.
    calibration
        The frames' `Calibration`.
    variance
        The result's, which is infinite where it has no data.
    psf_offsets
        From the centre of each of those frames' PSF stamps to its peak.
    psf_edges
        `psf_edge` of each of those stamps.
    pixel_sides
        Of those frames' pixels, in any one unit.
    has_zero_points
        Whether the frames claim to be on one flux scale.
    """
    count = len(fwhms)
    warnings = _fit_warnings(tallies, calibration.correlation)
    if calibration.mottling > _LARGEST_MOTTLING:
        warnings.append(
            f"Blank sky differs between the frames {calibration.mottling:.2g} times as much as their noise "
            "allows in an aperture, so errors are too small and faint, wide features may be false. Look for "
            "stripes, fringes, steps between amplifiers or a poor flat field."
        )
    warnings += most_skipped(skipped, count)
    warnings += mostly_empty(variance)
    if (ratio := max(pixel_sides) / min(pixel_sides)) > _WIDEST_PIXEL_RATIO:
        warnings.append(
            f"The frames' pixel scales differ by a factor of {ratio:.1f}. ImageMM cannot yet fit such frames "
            "together, and may draw false moats and arcs. Restore each camera's frames apart."
        )
    if clipped := [edge for edge in psf_edges if edge > _LARGEST_PSF_EDGE]:
        warnings.append(
            f"The PSF stamps of {len(clipped)} of {count} frames are too small: they end at up to "
            f"{max(clipped):.0%} of their peak. Stars may go unlisted, or be too faint. Give larger stamps."
        )
    if unconverged[0]:
        where = "The fit" if unconverged[1] == 1 else f"{unconverged[0]} of {unconverged[1]} tiles"
        warnings.append(f"{where} did not converge. Raise max_iter, or look for frames that fit badly.")
    if narrow := [fwhm for fwhm in fwhms if fwhm < UNDERSAMPLED]:
        warnings.append(
            f"{len(narrow)} of {count} frames are undersampled, with a FWHM down to {min(narrow):.1f} "
            "pixels, so their stars cannot be modelled well. Distrust fine structure, or leave them out."
        )
    remarks = [doubt for frame in doubts for doubt in frame]
    warnings += [f"In {remarks.count(text)} of {count} frames, {text}" for text in dict.fromkeys(remarks)]
    warnings += psf_warnings(calibration.psf)
    if limited := len(calibration.at_limit):
        warnings.append(
            f"The shift or flux scale of {limited} of {count} frames reached its limit. Check their WCSs and "
            "zero points; dx, dy and flux_scale show which."
        )
    if len(psf_offsets) and (offset := np.hypot(*np.mean(psf_offsets, axis=0))) > _LARGEST_PSF_OFFSET:
        warnings.append(
            f"The PSF stamps peak {offset:.2f} pixels from their centres, so every position is off by as "
            "much, unless the WCSs were fitted with these stamps. Centre them."
        )
    if has_zero_points and (scales := calibration.contradicted_scales()).size:
        warnings.append(
            f"The zero points or units of {len(scales)} of {count} frames contradict the others, by a "
            f"factor of up to {np.exp(np.abs(np.log(scales)).max()):.3g}. All were scaled to the largest "
            "group, which may be the wrong one, and the coadd was not. Check them; flux_scale shows which."
        )
    if (offset := np.hypot(*calibration.band_offset)) > _LARGEST_BAND_OFFSET:
        warnings.append(
            f"This band's WCSs are offset from the other bands'. Its latent was shifted by {offset:.1f} "
            "pixels to align them, and its coadd was not. Check which band's astrometry is right."
        )
    if calibration.disputed:
        warnings.append("The frames do not show the same sources, and no majority decides. Check their WCSs.")
    return Verdict(tuple(warnings))


def _fit_warnings(tallies: np.ndarray, correlation: float) -> list[str]:
    """Return what speaks against the residuals of all frames, or of any one."""
    # The variances are those of sums, which a wide kernel makes far larger than a pixel's.
    scale = max(correlation / 2, 1)
    total, used, rejected = tallies.sum(axis=0)
    chi2 = scale * total / max(used, 1)
    counted = tallies[tallies[:, 1] >= _FEWEST_PIXELS]
    each = scale * counted[:, 0] / counted[:, 1]
    warnings = []
    if chi2 > CHI2_RANGE[1]:
        warnings.append(
            f"The model does not fit: chi2 per pixel is {chi2:.3g}, where about 1 is expected. Check the "
            "PSFs, the variances and the sky, and mask saturated pixels; the chi2 of each frame shows which."
        )
    elif chi2 < CHI2_RANGE[0]:
        warnings.append(
            f"Chi2 per pixel is {chi2:.3g}, where about 1 is expected: the variances are too large, so faint "
            "sources are lost and errors overstated. Check their units, or leave them out."
        )
    elif len(bad := each[each > CHI2_RANGE[1]]):
        warnings.append(
            f"The model does not fit {len(bad)} of {len(each)} frames: chi2 per pixel is up to "
            f"{bad.max():.3g} there, where about 1 is expected. Check their PSFs and WCSs, or leave them "
            "out; the chi2 of each frame shows which."
        )
    if rejected > MOST_REJECTED * (used + rejected):
        warnings.append(
            f"{rejected / (used + rejected):.0%} of the pixels were rejected as outliers. Check the WCSs, "
            "PSFs and skies of the frames with the highest rejected_fraction."
        )
    return warnings


def mostly_empty(variance: np.ndarray) -> list[str]:
    """Return a warning if most of a result has no data."""
    if (empty := np.isinf(variance).mean()) <= 0.5:
        return []
    return [f"{empty:.0%} {NO_DATA}. Check that the frames cover it, and that masks are zero on good pixels."]


def psf_warnings(correction: Any) -> list[str]:
    """Return what speaks against a `PsfCorrection`."""
    warnings = []
    if (change := np.abs(correction.shape[:, :, 0]).max(initial=0)) > _LARGEST_PSF_CORRECTION:
        warnings.append(
            f"The stars ask for a PSF {change:.0%} or more off its model, which is about the most that can "
            "be corrected. Give better PSFs."
        )
    if (mismatch := max(correction.mismatch, correction.error)) > _LARGEST_PSF_MISMATCH:
        warnings.append(
            f"Stars still differ from the corrected PSFs by {mismatch:.0%} of their peak, so features that "
            "faint beside a bright source may be false. Give better PSFs."
        )
    return warnings


def most_skipped(skipped: Sequence[str], used: int) -> list[str]:
    """Return a warning if half of the inputs or more were left out, given the reason for each."""
    if not skipped or len(skipped) < used:
        return []
    reason = max(dict.fromkeys(skipped), key=skipped.count)
    return [
        f"{len(skipped)} of {len(skipped) + used} inputs were skipped. Mend the commonest cause: {reason}"
    ]
