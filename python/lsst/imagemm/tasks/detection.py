"""What ``measure.yaml`` puts into the stack's detection. Importing this needs the stack."""

from typing import Any

from lsst.afw import image, math
from lsst.daf.base import PropertyList
from lsst.meas.algorithms import SourceDetectionTask
from lsst.pipe.tasks.mergeDetections import MergeDetectionsTask

from ..errors import InputError

_FACTOR = "IMM_FACT"


class PlainDetectionTask(SourceDetectionTask):
    """Detection at a fixed threshold, which reports a background of zero if it has fitted none."""

    def run(self, table: Any, exposure: Any, *arguments: Any, **options: Any) -> Any:
        """Detect. Stacks before v29 cannot store an empty list of backgrounds."""
        result = super().run(table, exposure, *arguments, **options)
        if not getattr(result, "background", None):
            zero = math.BackgroundMI(exposure.getBBox(), image.MaskedImageF(1, 1))
            styles = math.Interpolate.CONSTANT, math.REDUCE_INTERP_ORDER, math.ApproximateControl.UNKNOWN
            result.background = math.BackgroundList((zero, *styles, 0, 0, False))
        if (factor := exposure.getMetadata().get(_FACTOR, 1)) > 1:
            cards = result.sources.getMetadata() or PropertyList()
            cards[_FACTOR] = factor
            result.sources.setMetadata(cards)
        return result


class MergeRestoredTask(MergeDetectionsTask):
    """The stack's merging, which refuses detections that are not in the sky map's pixels."""

    def run(self, catalogs: Any, *arguments: Any, **options: Any) -> Any:
        """Merge the bands' detections."""
        for catalog in catalogs.values():
            if (cards := catalog.getMetadata()) is not None and _FACTOR in cards:
                raise InputError(
                    f"The restored image has factor {cards[_FACTOR]}, but the stack merges, deblends and "
                    "measures in the sky map's own pixels. Restore with factor=1 for this pipeline, or run "
                    "only its detections: measure.yaml#detectRestored,detectLatent."
                )
        return super().run(catalogs, *arguments, **options)
