"""The task that restores one patch in all its bands together."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import lsst.pipe.base as pipe_base

from ..errors import InputError
from .exposures import BANDS_LABEL, PATCH, band_notes
from .imagemm import ImageMMConfig, ImageMMConnections, ImageMMTask

__all__ = ["ImageMMBandsConfig", "ImageMMBandsTask"]


class ImageMMBandsConnections(
    ImageMMConnections, dimensions=PATCH[:3], defaultTemplates={"coaddName": "deep"}
):
    """The inputs and outputs of `ImageMMTask`, for every band of a patch."""

    def __init__(self, *, config: Any) -> None:
        super().__init__(config=config)
        for name in (*self.outputs, *self.inputs & {"coadd"}):
            setattr(self, name, dataclasses.replace(getattr(self, name), multiple=True))


class ImageMMBandsConfig(ImageMMConfig, pipelineConnections=ImageMMBandsConnections):
    """The configuration of `ImageMMBandsTask`. Its fields are those of `ImageMMConfig`."""


class ImageMMBandsTask(ImageMMTask):
    """Fit all bands of a patch together. They share their points, and lend each other their structure."""

    ConfigClass = ImageMMBandsConfig  # type: ignore[assignment]
    _DefaultName = BANDS_LABEL

    def runQuantum(self, butlerQC: Any, inputRefs: Any, outputRefs: Any) -> None:
        """Run on the Butler's datasets. A band that is left out has no outputs."""
        bands = self._run_to_store(butlerQC, inputRefs).bands
        for name, refs in self._in_storing_order(outputRefs):
            for ref in (ref for ref in refs if ref.dataId["band"] in bands):
                self._store(butlerQC, bands[ref.dataId["band"]], name, ref)

    def run(  # type: ignore[override]
        self,
        *,
        data_id: Mapping[str, Any],
        sky_map: Any = None,
        coadd: Sequence[Any] = (),
        patch_grid: Mapping[str, Any] | None = None,
        resources: pipe_base.ExecutionResources | None = None,
        **exposures: Any,
    ) -> pipe_base.Struct:
        """Restore a patch.

        Parameters
        ----------
        data_id
            The skymap, tract and patch.
        sky_map, coadd, patch_grid, resources, **exposures
            As for `ImageMMTask.run`, but ``coadd`` is a list, and the exposures' data IDs have their bands.

        Returns
        -------
        result
            ``bands``: for each band that has usable data, what `ImageMMTask.run` returns.
        """
        bands: dict[str, dict[str, Any]] = collections.defaultdict(
            lambda: exposures | {"exposures": [], "warps": []}
        )
        for name in ("exposures", "warps"):
            for handle in exposures.get(name, ()):
                if "band" not in handle.dataId:
                    raise InputError(f"The data ID {handle.dataId} of an exposure has no band.")
                bands[str(handle.dataId["band"])][name].append(handle)
        grid = self._grid(data_id, sky_map, next(iter(coadd), None), patch_grid)
        notes: dict[str, dict[str, Any]] = {band: {} for band in bands}
        try:
            return pipe_base.Struct(
                bands=self._restore(dict(sorted(bands.items())), data_id, grid, resources, notes)
            )
        finally:
            for band, own in notes.items():
                for key, value in own.items():
                    self.metadata[f"{band_notes(band)}.{key}"] = value
