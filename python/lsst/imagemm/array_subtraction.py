"""Subtracting a template from a visit that is on its pixels already."""

import logging
from typing import Any

import numpy as np

from .array_frames import check_positions, observations
from .array_inputs import as_array, unit_of
from .core.model.calibration import Piece
from .core.model.points import Points
from .core.runtime import refuse_forked
from .difference import Difference, frame_row
from .errors import InputError
from .options import SolverOptions
from .template import Template, inherited_warnings, judge_subtraction

_LOG = logging.getLogger("lsst.imagemm.arrays")


def subtract_arrays(
    template: Template, image: Any, variance: Any, psf: Any, good: Any, positions: Any
) -> Difference:
    """Work as `Restoration.subtract` says."""
    import astropy.table

    from .core.fit.fixed import calibrate_frame
    from .core.fit.subtraction import subtract

    refuse_forked()
    shape = template.variance.shape
    if (own := as_array("image", image).shape) != shape:
        raise InputError(
            f"image has shape {own}, but the template's frames have {shape}. Put the visit on their pixels."
        )
    options = SolverOptions(device=template.options.device)
    arrays = [image], None if variance is None else [variance], [psf], None if good is None else [good]
    data, _, (variance_scale,), unit = observations(*arrays, options=options)
    unit *= _conversion(unit_of(image), template.unit)
    places = np.zeros((0, 2)) if positions is None else check_positions(positions, shape, options)
    piece = Piece(np.arange(1), data, named=Points.named(places, np.zeros((len(places), 1), bool)))
    scene = template.scene(unit)
    if not (np.isfinite(scene.variance) & (data.weight(0) > 0)).any():
        raise InputError("The visit has no usable pixel where the template has data.")
    try:
        calibration = calibrate_frame([piece], [scene], options)
    except InputError as error:
        raise InputError(f"The visit cannot be subtracted. {error}") from None
    result = subtract(piece, calibration, scene, options)
    points = astropy.table.Table(result.points)
    for name in ("flux", "flux_err", "change"):
        points[name] *= unit
    verdict = judge_subtraction([result.tally], calibration, inherited_warnings(template.verdict), True)
    if not verdict.trusted:
        _LOG.warning("%s", verdict)
    dtype = template.latent.dtype.type
    return Difference(
        image=result.image.astype(dtype) * dtype(unit),
        variance=result.variance.astype(dtype) * dtype(unit) ** 2,
        model=result.model.astype(dtype) * dtype(unit),
        psf=result.psf,
        points=points,
        frame=frame_row([result.tally], calibration, variance_scale, unit),
        verdict=verdict,
        unit=template.unit,
    )


def _conversion(own: Any, wanted: Any) -> float:
    """Return the factor from the visit's unit to the template's, if both have one."""
    if own is None or wanted is None:
        return 1.0
    if not own.is_equivalent(wanted):
        raise InputError(f"image is in {own}, but the template is in {wanted}.")
    return float(own.to(wanted))
