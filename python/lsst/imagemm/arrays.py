"""The entry point for arrays that are already registered."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.lib.recfunctions
from numpy.typing import ArrayLike

from .array_frames import Frames, calibrated_frames
from .array_subtraction import subtract_arrays
from .comparison.halves import agreement
from .core.model.calibration import SKY, deal_halves
from .core.model.fitted import FittedPiece
from .core.model.points import CURVE, TABLE
from .core.operators import kernels
from .core.runtime import refuse_forked
from .core.start.coadds import coadd
from .difference import Difference
from .errors import InputError, NoUsableInputError
from .models import ArrayModel, kept_model
from .options import DEFAULTS, SolverOptions
from .shown import Written
from .template import Template
from .verdict import Verdict, judge, psf_edge, psf_fwhm

if TYPE_CHECKING:
    import astropy.table
    from matplotlib.figure import Figure

    from .core.fit.solution import Solution

__all__ = ["Restoration", "restore", "restore_bands"]

_LOG = logging.getLogger(__name__)


def _no_image() -> np.ndarray:
    return np.zeros((0, 0), np.float32)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Restoration(Written):
    """The result of `restore`. Images cover the inputs' sky area, in flux per latent pixel."""

    latent: np.ndarray
    """The non-negative sharp image, ``factor`` times the inputs' shape."""

    restored: np.ndarray
    """The latent plus the mean residual: the image to measure fluxes on."""

    variance: np.ndarray
    """Sums over an aperture to the variance of that aperture's flux; infinite where there are no data."""

    rejected: np.ndarray
    """True where the data of at least one frame were rejected."""

    psf: np.ndarray
    """The latent's Gaussian PSF, in latent pixels."""

    iterations: int
    """How often the last descent improved the scene and checked it against all frames."""

    converged: bool
    """Whether the stopping rule was met."""

    objective: np.ndarray
    """The objective per usable pixel, as measured at that descent's start and after each iteration."""

    frames: np.ndarray
    """A row for each frame: ``chi2`` per pixel, ``rejected_fraction``, the ``variance_scale`` applied,
    and the fitted ``dx``, ``dy``, ``flux_scale`` and ``sky``; and its PSF's correction, ``psf_size``,
    ``psf_e1``, ``psf_e2`` and ``psf_blur``, from ``psf_stars`` stars. ``dx_dx``, ``dx_dy``, ``dy_dx``
    and ``dy_dy`` are what its shift gains from the middle to the edge. NaN for a frame that is left out."""

    points: "astropy.table.Table" = dataclasses.field(default_factory=lambda: _table(np.zeros(0, TABLE)))
    """A row for each point: ``x`` and ``y`` in the inputs' pixels, its mean ``flux`` with ``flux_err``,
    whether it is ``variable``, and its ``size`` with ``size_err``: its second moment beyond the PSF's, in
    square pixels. It may be ``named`` in ``positions``, or ``moving``. With ``dates``, its proper motion is
    ``pm_x`` and ``pm_y``, in pixels a year with their errors, and its position is for the year
    ``ref_epoch``."""

    light_curves: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0), CURVE))
    """``["flux"]`` and ``["flux_err"]``, indexed (point, frame). Where a frame has no data for a point, the
    flux is NaN and its error infinite."""

    verdict: Verdict = dataclasses.field(default_factory=Verdict)
    """Whether the result should be trusted, and if not, why and what to try."""

    unit: Any = None
    """The astropy unit of the fluxes, if the images had one."""

    smooth: np.ndarray = dataclasses.field(default_factory=_no_image, repr=False)
    """The latent without its points: a quasar's host."""

    coadd: np.ndarray = dataclasses.field(default_factory=_no_image, repr=False)
    """The plain weighted mean of the frames, on their own pixels."""

    coadd_psf: np.ndarray = dataclasses.field(default_factory=_no_image, repr=False)
    """The PSF of ``coadd`` at its centre, from the corrected PSFs. It is centred, and has unit sum."""

    samples: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """With ``samples``, so many other latents that the data allow, indexed (sample, y, x). The scatter over
    them of anything that is measured on the latent is its error."""

    latent_error: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """Their standard deviation in each pixel."""

    halves: tuple[np.ndarray, np.ndarray] | None = dataclasses.field(default=None, repr=False)
    """With ``halves=True``, the latents of two halves of the frames."""

    _model: ArrayModel | None = dataclasses.field(default=None, repr=False, compare=False)
    _options: SolverOptions | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def agreement(self) -> np.ndarray | None:
        """With ``halves=True``, the fainter half over the brighter; NaN where neither has light."""
        return None if self.halves is None else agreement(*self.halves, self.variance)

    def model(self, frame: int) -> np.ndarray:
        """Return a frame as the fit predicts it: in its own flux scale, with its PSF, sky and variables.

        Raises
        ------
        InputError
            If there is no such frame, or if it was left out.
        """
        return kept_model(self._model).frame(frame)

    def frame_psf(self, frame: int, x: float | None = None, y: float | None = None) -> np.ndarray:
        """Return a frame's corrected PSF at a place in its pixels, which by default is their middle.

        It is centred, and has unit sum.
        """
        return kept_model(self._model).psf(frame, x, y)

    def subtract(
        self,
        image: Any,
        variance: Any,
        psf: ArrayLike,
        good: ArrayLike | None = None,
        *,
        positions: ArrayLike | None = None,
    ) -> Difference:
        """Subtract the latent from a visit, old or new, and measure the points in it.

        The visit's astrometry, flux scale, sky and PSF correction are fitted first, to the fixed latent.

        Parameters
        ----------
        image, variance, psf, good
            One frame, on the pixels of the others and as `restore` takes them.
        positions
            Rows of x and y at which a flux is wanted, whether or not anything is seen there.

        Raises
        ------
        InputError
            If the visit is sharper than the latent or does not show its sources, or if an argument cannot be
            used.
        """
        template = Template.of(self, kept_model(self._options))
        return subtract_arrays(template, image, variance, psf, good, positions)

    def plot(self) -> "Figure":
        """Show what `Cutout.plot` shows. The light curves are in the frames' order."""
        from .comparison import figures

        points = self.points.copy(copy_data=False)
        points["id"] = np.arange(len(points))
        return figures.result_picture(self, self._coadd_variance, points, {"": self._curve_table})

    @property
    def _coadd_variance(self) -> np.ndarray:
        step = kept_model(self._options).factor
        return self.variance[::step, ::step] * step**2

    @property
    def _curve_table(self) -> "astropy.table.Table":
        table = _table(self.light_curves.ravel())
        table.add_columns([*np.indices(self.light_curves.shape).reshape(2, -1)], [0, 0], ["id", "frame"])
        table["flux"].unit = table["flux_err"].unit = self.unit
        return table

    def _hdus(self) -> list[Any]:
        from .fits_output import image_hdu, result_hdus

        tables = {"points": self.points, "light_curves": self._curve_table, "frames": _table(self.frames)}
        hdus = result_hdus(self, kept_model(self._options), self._coadd_variance, tables)
        hdus[0].header.update(IMM_ITER=self.iterations, IMM_CONV=bool(self.converged))
        return [
            *hdus,
            image_hdu("REJECTED", self.rejected.view(np.uint8)),
            image_hdu("OBJECTIVE", self.objective),
        ]


def restore(
    images: ArrayLike | Sequence[Any],
    variances: ArrayLike | None,
    psfs: ArrayLike | Sequence[ArrayLike],
    good: ArrayLike | None = None,
    *,
    factor: int = DEFAULTS.factor,
    sigma: float | None = DEFAULTS.sigma,
    loss: str = DEFAULTS.loss,
    delta: float = DEFAULTS.delta,
    kappa: float = DEFAULTS.kappa,
    start: str | float | ArrayLike | None = DEFAULTS.start,
    max_iter: int | None = DEFAULTS.max_iter,
    tol: float | None = DEFAULTS.tol,
    method: str = DEFAULTS.method,
    threshold: float = DEFAULTS.threshold,
    reject: float = DEFAULTS.reject,
    psf_error: float = DEFAULTS.psf_error,
    extend_psfs: bool = DEFAULTS.extend_psfs,
    fit_corrections: bool = DEFAULTS.fit_corrections,
    points: bool = DEFAULTS.points,
    samples: int = DEFAULTS.samples,
    halves: bool = False,
    positions: ArrayLike | None = None,
    dates: Any = None,
    absent: Any = None,
    refraction: ArrayLike | None = None,
    device: str = DEFAULTS.device,
) -> Restoration:
    """Fit one sharp image to registered, sky-subtracted exposures.

    Parameters
    ----------
    images
        The exposures, indexed (frame, y, x), on one flux scale. Masked arrays, quantities and
        ``CCDData``, or lists of them, keep their masks and units.
    variances
        Their variances, or anything that broadcasts to their shape. A pixel whose value or variance
        is not finite, or whose variance is not positive, is left out. `None` takes the uncertainties
        of ``CCDData``.
    psfs
        A stamp for each frame, of any sum and size, centred on its geometric centre.
    good
        True for usable pixels.
    factor, sigma, loss, delta, kappa, max_iter, tol, method
        As the fields of `ImageMMConfig` with these names.
    threshold, reject, psf_error, extend_psfs, fit_corrections, points, samples, halves, device
        Likewise.
    positions
        Rows of x and y, in the images' pixels, of sources that are known to be points.
    dates
        Each frame's date, as an MJD, as ISO text or as an astropy ``Time``. Proper motions need them.
    absent
        When the sources at ``positions`` are not there: ranges of dates such as ``[(None, 60045)]``, in
        which `None` leaves an end open; or one such list for each position.
    refraction
        For each frame, the x and y of a vector towards the zenith whose length is tan z.
    start
        As that config field; or a number, or an image of the latent's shape, in flux per latent pixel.

    Raises
    ------
    InputError
        If an argument cannot be used, or no pixel can.
    DivergenceError
        If the iteration leaves the range of finite numbers.
    """
    refuse_forked()
    options = SolverOptions(
        method=method,
        factor=factor,
        sigma=sigma,
        loss=loss,
        delta=delta,
        kappa=kappa,
        start=start if isinstance(start, str) else None,
        max_iter=max_iter,
        tol=tol,
        threshold=threshold,
        reject=reject,
        psf_error=psf_error,
        extend_psfs=extend_psfs,
        fit_corrections=fit_corrections,
        points=points,
        samples=samples,
        device=device,
    )
    frames = calibrated_frames(
        (images, variances, psfs, good), options, start, positions, absent, dates, refraction
    )
    return _solved([frames], options, halves, [""])[0]


def restore_bands(bands: Mapping[str, Sequence[Any]], **options: Any) -> dict[str, Restoration]:
    """Fit several bands together, and return each one's `Restoration`.

    The bands share their points, which come in one order, and lend each other their structure. A band that
    has no usable pixel is named in a warning, and left out.

    Parameters
    ----------
    bands
        For each band, the ``images``, ``variances`` and ``psfs`` of `restore`, and perhaps ``good``. All are
        on one pixel grid.
    **options
        Those of `restore`. ``dates`` and ``refraction`` are mappings from the bands, and ``start`` may be
        one.

    Raises
    ------
    InputError
        If an argument cannot be used, or no band can.
    DivergenceError
        If the iteration leaves the range of finite numbers.
    """
    refuse_forked()
    if unknown := sorted(
        options.keys() - {*SolverOptions.names(), "positions", "absent", "dates", "refraction", "halves"}
    ):
        raise TypeError(f"restore_bands() got an unexpected keyword argument {unknown[0]!r}")
    if not (isinstance(bands, Mapping) and bands):
        raise InputError("bands must be a mapping from each band's name to its images, variances and PSFs.")
    start = options.get("start")
    solver, usable = SolverOptions.among(options | {"start": start if isinstance(start, str) else None}), {}
    for band, arrays in bands.items():
        try:
            if not isinstance(arrays, Sequence) or len(arrays) not in (3, 4):
                raise InputError("It must be its images, variances and PSFs, and perhaps its good pixels.")
            own = {
                name: _of_band(name, options.get(name), band, len(bands))
                for name in ("start", "dates", "refraction")
            }
            usable[band] = calibrated_frames(
                arrays, solver, positions=options.get("positions"), absent=options.get("absent"), **own
            )
        except NoUsableInputError as error:
            _LOG.warning("Band %s is left out. %s", band, error)
        except InputError as error:
            raise InputError(f"Band {band}: {error}") from None
    if not usable:
        raise InputError(f"None of the bands {', '.join(map(str, bands))} has a usable pixel.")
    if len({*(shapes := {band: frames.given.data.shape for band, frames in usable.items()}).values()}) > 1:
        raise InputError(f"The bands must be on one pixel grid, but their images have the shapes {shapes}.")

    from .core.fit.band_offsets import align_bands

    align_bands([frames.calibration for frames in usable.values()])
    labels = [f"Band {band}: " for band in usable]
    results = _solved([*usable.values()], solver, options.get("halves", False), labels)
    return dict(zip(usable, results, strict=True))


def _solved(
    bands: list[Frames], options: SolverOptions, halves: bool, labels: list[str]
) -> list[Restoration]:
    """Fit some bands together. Each one's warnings are logged after its label."""
    from .core.fit.halves import solve_halves
    from .core.fit.solution import solve_bands

    pieces = [frames.calibrated() for frames in bands]
    chosen = [deal_halves(piece.data.psf.widths) for piece in pieces if halves]
    starts = [frames.start for frames in bands]
    named = [piece.named for piece in pieces]
    solutions = solve_bands([piece.data for piece in pieces], options, starts, pieces[0].own, named)
    latents = solve_halves(pieces, chosen, solutions, options) if halves else [[]] * len(bands)
    return [*map(_restoration, bands, solutions, latents, [options] * len(bands), labels)]


def _of_band(name: str, value: Any, band: str, count: int) -> Any:
    if isinstance(value, Mapping):
        return value.get(band)
    if value is not None and name != "start" and count > 1:
        raise InputError(f"{name} must be a mapping from the bands, since each has its own frames.")
    return value


def _restoration(
    inputs: Frames, result: "Solution", halves: list[np.ndarray], options: SolverOptions, label: str
) -> Restoration:
    """Return a solution in the caller's units and frames, with its verdict."""
    given, calibration, used, variance_scale, unit, *_ = inputs
    kept = given.frames
    fitted = FittedPiece(result.model, calibration.on(given))
    center = (np.array(given.data.shape[::-1]) - 1) / 2
    calibration.corrections[:, SKY] *= unit
    tallies = np.zeros((len(variance_scale), 3))
    tallies[kept] = result.tallies
    rows = calibration.table(tallies, variance_scale)[kept]
    rows = numpy.lib.recfunctions.drop_fields(
        rows, [name for name in rows.dtype.names if name[-2:] in ("_x", "_y")]
    )
    frames = np.full(len(used), np.nan, rows.dtype)
    frames[used] = rows
    table, curves = result.points.table, np.zeros((len(result.points.table), len(used)), CURVE)
    curves["flux"], curves["flux_err"] = np.nan, np.inf
    curves[:, used] = result.points.curves
    for name in CURVE.names or ():
        table[name] *= unit
        curves[name] *= unit
    # Only units so extreme that a variance would leave float32's range need more.
    dtype: Any = np.float32 if 1e-15 < unit < 1e15 else np.float64
    verdict = judge(
        tallies=result.tallies,
        unconverged=(options.stops_early and not result.converged, 1),
        skipped=[
            *calibration.refused.values(),
            *["It has no usable pixels."] * (len(used) - len(variance_scale)),
        ],
        fwhms=[psf_fwhm(stamp) for stamp in given.data.psf.stamps],
        doubts=[],
        calibration=calibration,
        psf_offsets=[kernels.peak_offset(stamp) for stamp in given.data.psf.stamps],
        psf_edges=[*map(psf_edge, given.data.psf.stamps)],
        variance=result.variance,
    )
    if not verdict.trusted:
        _LOG.warning("%s%s", label, verdict)
    samples = result.samples.astype(dtype) * unit if options.samples else None
    return Restoration(
        latent=result.latent.astype(dtype) * unit,
        restored=result.restored.astype(dtype) * unit,
        variance=result.variance.astype(dtype) * unit**2,
        rejected=result.rejected,
        psf=kernels.gaussian(options.width),
        iterations=len(result.objective) - 1,
        converged=result.converged,
        objective=np.array(result.objective),
        frames=frames,
        points=_table(table),
        light_curves=curves,
        verdict=verdict,
        unit=inputs.caller_unit,
        smooth=result.smooth.astype(dtype) * unit,
        coadd=coadd(given.data, given.data.levels.tolist())[0].astype(dtype) * unit,
        coadd_psf=fitted.mean_psf(given.data.levels * fitted.corrections.scales, *center),
        samples=samples,
        latent_error=None if samples is None else result.error.astype(dtype) * unit,
        halves=(halves[0].astype(dtype) * unit, halves[1].astype(dtype) * unit) if halves else None,
        _model=ArrayModel(fitted, used, dtype(unit)),
        _options=options,
    )


def _table(rows: np.ndarray) -> "astropy.table.Table":
    import astropy.table

    return astropy.table.Table(rows)
