"""The light by which a point differs, in one frame, from what the latent's convolution makes of it."""

from collections.abc import Callable

import numpy as np

from ..operators.windows import Windows
from .observations import Observations
from .points import Points


def own_light(data: Observations, points: Points) -> Callable[[int, np.ndarray], None] | None:
    """Return what takes out of a frame its points' light beyond their mean flux through the mean stamp."""
    psf, parts, is_moving = data.psf, [], points.rows["moving"]
    is_variable = points.changes.any(axis=1) & ~is_moving
    # A change of flux shows far into the wings, but a change of the PSF only in its core.
    if is_variable.any():
        parts.append((points.select(is_variable), psf.stamps.shape[-1] // 2))
    if psf.variation is not None and not (is_variable | is_moving).all():
        parts.append((points.select(~(is_variable | is_moving)), psf.variation.shape[-1] // 2))
    groups = [(some, Windows(some.positions, reach, data.shape)) for some, reach in parts]
    movers = points.select(is_moving)
    homes = Windows(movers.positions, psf.stamps.shape[-1] // 2, data.shape)

    def subtract(frame: int, image: np.ndarray) -> None:
        for some, windows in groups:
            flux = some.rows["flux"] + some.changes[:, frame]
            windows.paste(-psf.light(frame, windows, flux, some.rows["flux"]), image)
        if len(movers):
            now = Windows(movers.positions + movers.offsets[:, frame], homes.reach, data.shape)
            now.paste(-psf.light(frame, now, movers.rows["flux"] + movers.changes[:, frame]), image)
            homes.paste(homes.place(psf.stamps[frame]) * movers.rows["flux"][:, None, None], image)

    return subtract if groups or len(movers) else None
