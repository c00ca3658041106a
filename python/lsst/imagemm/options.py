"""The solver's options, defined once for Python, the task config and the command line."""

import dataclasses
import math
import numbers
import re
import typing
from collections.abc import Collection, Mapping
from typing import Any, Self

from .errors import InputError
from .limits import MAX_FACTOR, MAX_SAMPLES


def option(
    default: Any,
    dtype: Any,
    doc: str,
    choices: tuple[str, ...] = (),
    within: tuple[int, int | None] | None = None,
) -> Any:
    """Declare a field of `Options`. A number lies ``within`` two bounds, or else is 0 or more."""
    metadata = {"default": default, "dtype": dtype, "doc": doc, "choices": choices, "within": within}
    if isinstance(default, dict):
        return dataclasses.field(default_factory=default.copy, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class Options:
    """Fields made by `option`, whose values are checked."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            _check(field, getattr(self, field.name))

    @classmethod
    def names(cls) -> list[str]:
        """Return the fields' names."""
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """Make the options from those of some values that are theirs."""
        return cls(**{name: values[name] for name in cls.names() if name in values})


@dataclasses.dataclass(frozen=True, kw_only=True)
class SolverOptions(Options):
    """A valid set of options. `None` leaves the choice to the method."""

    method: str = option(
        "accelerated",
        str,
        "'accelerated' is the best method we have; 'paper' is the published update and stopping rule.",
        ("accelerated", "paper"),
    )
    factor: int = option(1, int, f"Latent pixels per input pixel along each axis, 1 to {MAX_FACTOR}.")
    sigma: float | None = option(
        None,
        float,
        "Width of the latent's Gaussian PSF in latent pixels; 0 turns PSF refinement off. "
        "Unset: 1 at factor 1, else 0.55 times the factor.",
    )
    loss: str = option(
        "huber",
        str,
        "Loss of the residuals. 'l2' takes the data at their word: nothing is down-weighted, rejected, "
        "corrected or extended. 'tukey' is redescending.",
        ("l2", "huber", "tukey"),
    )
    delta: float = option(
        2.0,
        float,
        "Residual, in standard deviations, where Huber's loss turns linear. Tukey's weight reaches zero "
        "at 3 times this.",
    )
    kappa: float = option(2.0, float, "One step changes a pixel by at most this factor.")
    start: str | None = option(
        None,
        str,
        "First guess. Unset: the median, or the mean for the accelerated method with the l2 loss.",
        ("median", "mean", "constant"),
    )
    max_iter: int | None = option(
        None,
        int,
        "Most iterations, each one step checked against all exposures; the rounds that revise the points "
        "come before them. Unset: 25, or 100 for the paper's.",
    )
    tol: float | None = option(
        None,
        float,
        "Stopping tolerance; 0 never stops early. Accelerated: the largest change of an input-sized pixel "
        "expected of one more iteration, relative to the brightest within 5 pixels plus 10 coadd sigma "
        "(unset: 0.01). Paper: its epsilon (unset: 1e-5).",
    )
    threshold: float = option(
        3.5,
        float,
        "Signal-to-noise, at any of several scales, that light needs to enter the latent; 0 turns the "
        "prior off. Accelerated method only.",
    )
    reject: float = option(
        5.0,
        float,
        "Drop data this many standard deviations from the model; 0 drops none. With the paper's method, "
        "this acts on the restored image alone.",
    )
    psf_error: float = option(
        0.1,
        float,
        "How far one exposure may be off the model near a bright source, as a fraction of its brightness, "
        "before it counts as an outlier.",
    )
    extend_psfs: bool = option(
        True, bool, "Continue power-law wings past the edge of each PSF stamp. Accelerated method only."
    )
    fit_corrections: bool = option(
        True, bool, "Fit each exposure's shift, flux scale, sky level and PSF. Accelerated method only."
    )
    points: bool = option(
        True,
        bool,
        "Fit unresolved sources as points, with a flux in each exposure. Accelerated method only, and not "
        "with a threshold of 0.",
    )
    samples: int = option(
        0,
        int,
        "Also draw so many other latents that the data allow. Whatever is measured on the latent, its "
        "scatter over them is its error. 16 give errors to about a fifth. Accelerated method only.",
        within=(0, MAX_SAMPLES),
    )
    device: str = option(
        "auto",
        str,
        "Where the fit runs: 'cpu', 'gpu', or one of several such as 'gpu:1'. 'auto' takes the first GPU if "
        "TensorFlow sees one.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.factor <= MAX_FACTOR:
            raise InputError(f"factor must be 1 to {MAX_FACTOR}, not {self.factor}.")
        if self.kappa <= 1:
            raise InputError(f"kappa must be greater than 1, not {self.kappa}.")
        if self.delta == 0:
            raise InputError("delta must be greater than 0.")
        if not re.fullmatch(r"auto|cpu|gpu(:\d{1,3})?", self.device, re.ASCII):
            raise InputError(
                f"device must be auto, cpu, gpu or a GPU's number as in gpu:1, not {self.device!r}."
            )
        if self.samples == 1:
            raise InputError("samples must be 0, or 2 or more: one alone has no scatter.")
        if self.samples and self.is_paper:
            raise InputError("samples needs the accelerated method, not method='paper'.")
        if self.width > 20:
            raise InputError(f"sigma must be at most 20 latent pixels, not {self.sigma}.")

    @property
    def is_paper(self) -> bool:
        """Whether the published method is asked for."""
        return self.method == "paper"

    @property
    def distrusts_data(self) -> bool:
        """Whether exposures may be rejected or corrected, and their PSFs extended."""
        return not self.is_paper and self.loss != "l2"

    @property
    def extends_psfs(self) -> bool:
        """Whether the wings of PSF stamps are continued."""
        return self.distrusts_data and self.extend_psfs

    @property
    def corrects_frames(self) -> bool:
        """Whether the exposures' astrometry, flux scales, skies and PSFs are fitted."""
        return self.distrusts_data and self.fit_corrections

    @property
    def fits_points(self) -> bool:
        """Whether points are fitted. Only the prior tells their light from the latent's."""
        return self.points and not self.is_paper and self.threshold > 0 and self.iteration_limit > 0

    def require_points(self, setting: str) -> None:
        """Refuse a setting that needs points, if they are off."""
        if not self.fits_points:
            raise InputError(
                f"{setting} needs points, which are off with points=False, method='paper', threshold=0 "
                "or max_iter=0."
            )

    def check_points(self, points: Collection[tuple[float, float]]) -> None:
        """Refuse known points, given in degrees, that cannot be fitted."""
        for ra, dec in points:
            self.require_points("A given point")
            if not (math.isfinite(ra) and abs(dec) <= 90):
                raise InputError(f"The point at RA {ra}, Dec {dec} is not on the sky.")

    def at_frame_resolution(self) -> "SolverOptions":
        """Return the options for a fit on the frames' own pixels."""
        return dataclasses.replace(self, factor=1, sigma=None)

    @property
    def width(self) -> float:
        """``sigma`` with its default filled in."""
        return max(1.0, round(0.55 * self.factor, 2)) if self.sigma is None else float(self.sigma)

    @property
    def start_kind(self) -> str:
        """``start`` with its default filled in."""
        return self.start or ("median" if self.is_paper or self.distrusts_data else "mean")

    @property
    def iteration_limit(self) -> int:
        """``max_iter`` with its default filled in."""
        return (100 if self.is_paper else 25) if self.max_iter is None else self.max_iter

    @property
    def stops_early(self) -> bool:
        """Whether the fit is meant to end by converging."""
        return self.tolerance > 0

    @property
    def tolerance(self) -> float:
        """``tol`` with its default filled in."""
        return (1e-5 if self.is_paper else 0.01) if self.tol is None else self.tol


def _check(field: dataclasses.Field, value: Any) -> None:
    if value is None and field.default is None:
        return
    dtype = field.metadata["dtype"]
    if (container := typing.get_origin(dtype)) is None:
        return _check_item(field, dtype, value)
    if isinstance(value, str) or not isinstance(value, Mapping if container is dict else Collection):
        raise InputError(f"{field.name} must be a {container.__name__}, not {value!r}.")
    for item in value.values() if isinstance(value, Mapping) else value:
        _check_item(field, typing.get_args(dtype)[-1], item)


def _check_item(field: dataclasses.Field, dtype: type, value: Any) -> None:
    choices, (low, high) = field.metadata["choices"], field.metadata["within"] or (0, None)
    if choices:
        if value not in choices:
            raise InputError(f"{field.name} must be one of {', '.join(choices)}, not {value!r}.")
    elif dtype is str:
        if not isinstance(value, str):
            raise InputError(f"{field.name} must be text, not {value!r}.")
    elif dtype is not bool:
        kind, noun = (numbers.Integral, "whole") if dtype is int else (numbers.Real, "finite")
        if not isinstance(value, kind) or not low <= float(value) < (math.inf if high is None else high + 1):
            span = f"{low} or more" if high is None else f"{low} to {high}"
            raise InputError(f"{field.name} must be a {noun} number, {span}, not {value!r}.")


DEFAULTS = SolverOptions()
