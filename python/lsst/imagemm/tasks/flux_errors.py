"""The plugin by which ``measure.yaml`` mends its errors of PSF fluxes. Importing this needs the stack."""

from typing import Any

import numpy as np

from lsst.meas.base import SingleFramePlugin, SingleFramePluginConfig, register

from .products import SEEING_CARD


class PsfFluxErrorConfig(SingleFramePluginConfig):
    """A saved configuration imports the modules of its classes, and so another process finds the plugin."""


@register("imagemm_PsfFluxError")
class PsfFluxErrorPlugin(SingleFramePlugin):
    """Gives a PSF flux on a restored image the error of a fit to the exposures.

    The stack sums the variance under the image's own narrow PSF, but a star's flux was measured under the
    seeing. Results of earlier releases do not record that, and get no error.
    """

    ConfigClass = PsfFluxErrorConfig

    def __init__(self, config: Any, name: str, schema: Any, metadata: Any) -> None:
        super().__init__(config, name, schema, metadata)
        self._error = schema.find("base_PsfFlux_instFluxErr").key

    @classmethod
    def getExecutionOrder(cls) -> float:
        """Run after the fluxes, and before their aperture corrections."""
        return (cls.FLUX_ORDER + cls.APCORR_ORDER) / 2

    def measure(self, measRecord: Any, exposure: Any) -> None:
        """Scale one source's error by the ratio of the two PSFs' widths."""
        cards = exposure.getMetadata()
        if "IMM_VERS" in cards:
            stamp = exposure.getPsf().computeKernelImage(exposure.getPsf().getAveragePosition()).array
            width = (4 * np.pi * np.square(stamp).sum()) ** -0.5 / cards["IMM_FACT"]
            measRecord[self._error] *= cards.get(SEEING_CARD, np.nan) / width

    def fail(self, measRecord: Any, error: Any = None) -> None:
        """Leave no error that is too small."""
        measRecord[self._error] = np.nan
