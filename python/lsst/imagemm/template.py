"""A finished result as a template, and the verdict on its subtraction from a visit."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.optimize

from .core.model.calibration import ALIKE, SCALE, Calibration
from .core.model.fixed_scene import FixedScene
from .core.model.significance import FEWEST_STARS
from .core.operators.filters import smoothed
from .core.operators.kernels import psf_width
from .geometry import Box
from .options import SolverOptions
from .verdict import CHI2_RANGE, Verdict, psf_warnings

_SAMPLED_SIDE = 512
"""Of the part of a coadd on which its seeing is measured."""

_WIDEST_BLUR = 12.0
"""In pixels, which is a FWHM of 28."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Template:
    """What is needed of a result to predict a visit on the pixels of its coadd."""

    latent: np.ndarray
    variance: np.ndarray
    """On the coadd's pixels."""

    points: Any
    """A table with ``x``, ``y``, ``flux`` and ``variable``."""

    options: SolverOptions
    """Those that it was restored with."""

    seeing: float
    """The width of the coadd's PSF."""

    verdict: Verdict
    unit: Any

    @classmethod
    def of(cls, result: Any, options: SolverOptions) -> Self:
        """Take a `Restoration` or a `Cutout`."""
        step = options.factor
        variance = result.variance[::step, ::step] * step**2
        has_psf = result.coadd_psf.size > 0
        return cls(
            latent=result.latent,
            variance=variance,
            points=result.points,
            options=options,
            seeing=psf_width(result.coadd_psf) if has_psf else _seeing(result, variance, options),
            verdict=result.verdict,
            unit=result.unit,
        )

    def scene(self, unit: float = 1.0) -> FixedScene:
        """Return the scene, with its fluxes counted in some multiple of their unit."""
        table = {name: self.points[name] for name in ("x", "y", "variable")}
        table["flux"] = np.ma.filled(self.points["flux"], np.nan) / unit
        factor, sigma = self.options.factor, self.options.width
        return FixedScene.of(self.latent / unit, table, self.variance / unit**2, factor, sigma, self.seeing)


def _seeing(result: Any, variance: np.ndarray, options: SolverOptions) -> float:
    """Return the width of the Gaussian that best turns a latent into its coadd. Older results have no PSF."""
    step = options.factor
    whole = Box(0, 0, *variance.shape[::-1])
    part = whole.middle(_SAMPLED_SIDE)
    latent = result.latent[part.scaled(step).within(whole.scaled(step))]
    pooled = latent.reshape(part.shape[0], step, -1, step).sum(axis=(1, 3))
    coadd = np.nan_to_num(result.coadd[part.within(whole)])
    root = variance[part.within(whole)] ** -0.5

    def misfit(blur: float) -> float:
        return float(np.abs((smoothed(pooled, blur) - coadd) * root).sum(dtype=float))

    blur = scipy.optimize.minimize_scalar(misfit, bounds=(0, _WIDEST_BLUR), options={"xatol": 0.02}).x
    return float(np.hypot(blur, options.width / step))


def judge_subtraction(
    tallies: Sequence[Any], calibration: Calibration, inherited: Sequence[str], has_zero_points: bool
) -> Verdict:
    """Weigh up a subtraction, given each piece's `Tally`, and warnings about the template or the visit."""
    chi2, lit, standards, changed = np.sum(tallies, axis=0)
    warnings = list(inherited)
    if lit and chi2 / lit > CHI2_RANGE[1]:
        warnings.append(
            f"The template does not fit: chi2 per pixel is {chi2 / lit:.3g} on the sources, where about 1 is "
            "expected. The visit may be in another band. If not, check its PSF and its variance."
        )
    if standards >= FEWEST_STARS and 3 * changed > standards:
        warnings.append(
            f"{changed:.0f} of {standards:.0f} steady stars have changed. The visit may be in another band "
            "than the template, or its flat field may be wrong."
        )
    warnings += psf_warnings(calibration.psf)
    if calibration.at_limit:
        warnings.append("The visit's shift or flux scale reached its limit. Check its WCS and zero point.")
    if has_zero_points and (scale := 1 + calibration.corrections[0, SCALE]) > np.exp(2 * ALIKE):
        warnings.append(
            f"The visit's sources have {scale:.3g} times the template's fluxes, which no cloud explains. "
            "They were scaled to match. Check its band, its zero point and its unit."
        )
    return Verdict(tuple(warnings))


def inherited_warnings(verdict: Verdict) -> list[str]:
    """Return what speaks against a template, as warnings about its differences."""
    return [f"The template is in doubt. {text}" for text in verdict.warnings]
