"""The one way from a scene to a frame.

A frame is the scene's total light through that frame's kernel, plus its points' own light: what each has by
its flux, place and PSF in that frame, beyond its mean flux through the frame's mean stamp.
"""

from collections.abc import Callable

import numpy as np

from ..device import Device
from ..graph import Tensor
from ..operators.convolution import Convolution, analyse, predict
from ..operators.refinement import refine
from ..operators.windows import Windows
from .points import Points
from .psf import Psf

type OwnLight = Callable[[int, np.ndarray, float], None]
"""Adds the points' own light in a frame to an image, with a sign."""


class Renderer:
    """Predicts frames that lie on the scene's own grid, without their skies and flux scales.

    Parameters
    ----------
    psf, shape, rim
        As in `Observations`.
    factor, sigma
        The latent's sampling, and the width of the Gaussian that its kernels are refined by.
    device
        Where the convolutions run.
    """

    def __init__(
        self, psf: Psf, shape: tuple[int, int], rim: int, factor: int, sigma: float, device: Device
    ) -> None:
        self._psf = psf
        self.convolution = Convolution(refine(psf.stamps, factor, sigma, device), shape, factor, device, rim)

    def render(self, total: Tensor, points: Points, frame: int) -> np.ndarray:
        """Return a frame. A `Likelihood` takes the same two steps, and keeps their results."""
        convolution = self.convolution
        alone = slice(frame, frame + 1)
        shared = predict(convolution.transfer(alone), analyse(total, convolution.factor))
        image = convolution.unpair(shared, alone)[0].copy()
        if own_light := self.own_light(points):
            own_light(frame, image, 1)
        return image

    def own_light(self, points: Points) -> OwnLight | None:
        """Prepare to draw some points' own light. Return `None` if they have none."""
        psf = self._psf
        shape = self.convolution.shape
        reach = psf.stamps.shape[-1] // 2
        is_moving = points.rows["moving"]
        is_variable = points.changes.any(axis=1) & ~is_moving
        is_steady = ~(is_variable | is_moving)
        groups = []
        # A change of flux shows far into the wings, but a change of the PSF only in its core.
        if is_variable.any():
            groups.append((points.select(is_variable), Windows(points.positions[is_variable], reach, shape)))
        if psf.variation is not None and is_steady.any():
            core = psf.variation.shape[-1] // 2
            groups.append((points.select(is_steady), Windows(points.positions[is_steady], core, shape)))
        movers = points.select(is_moving)
        homes = Windows(movers.positions, reach, shape)

        def add(frame: int, image: np.ndarray, sign: float) -> None:
            for some, windows in groups:
                flux = some.rows["flux"] + some.changes[:, frame]
                windows.paste(sign * psf.light(frame, windows, flux, some.rows["flux"]), image)
            if len(movers):
                now = Windows(movers.positions + movers.offsets[:, frame], reach, shape)
                now.paste(sign * psf.light(frame, now, movers.rows["flux"] + movers.changes[:, frame]), image)
                homes.paste(
                    -sign * homes.place(psf.stamps[frame]) * movers.rows["flux"][:, None, None], image
                )

        return add if groups or len(movers) else None
