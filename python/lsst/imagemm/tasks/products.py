"""ImageMM's images in the Butler's stock storage classes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.operators.kernels import gaussian
from ..inputs.afw_objects import to_afw_box
from ..registration.geometry import Grid

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Product:
    """One image in nJy per pixel, on the patch's grid refined by ``factor``."""

    image: np.ndarray
    variance: np.ndarray
    planes: dict[str, np.ndarray]
    grid: Grid
    factor: int
    psf_sigma: float
    data_id: Mapping[str, Any]
    metadata: dict[str, Any]

    def convert(self, storage_class: str) -> Any:
        """Return an ``ExposureF`` or a ``CellCoadd``."""
        metadata = {
            "IMM_VERS": FORMAT_VERSION,
            "IMM_FACT": self.factor,
            "IMM_SIGM": self.psf_sigma,
            **self.metadata,
        }
        return self._to_exposure(metadata) if storage_class == "ExposureF" else self._to_cell_coadd(metadata)

    @property
    def _to_patch_pixels(self) -> np.ndarray:
        """The affine map from this image's pixels to the patch's, whose outer corners coincide."""
        scale, offset = 1 / self.factor, (1 / self.factor - 1) / 2
        return np.array([[scale, 0, offset], [0, scale, offset], [0, 0, 1]])

    def _to_exposure(self, metadata: dict[str, Any]) -> Any:
        from lsst.afw import detection, geom, image
        from lsst.geom import AffineTransform

        wcs = self.grid.wcs.sky_wcs  # type: ignore[attr-defined]
        if self.factor > 1:
            wcs = geom.makeModifiedWcs(geom.makeTransform(AffineTransform(self._to_patch_pixels)), wcs, False)
        exposure = image.ExposureF(to_afw_box(self.grid.box.scaled(self.factor)), wcs)
        exposure.image.array[:], exposure.variance.array[:] = self.image, self.variance
        for name, flags in self.planes.items():
            exposure.mask.array[flags] |= 1 << exposure.mask.addMaskPlane(name)
        # afw cannot take a width of zero; a tenth of a pixel draws the same single pixel.
        side = max(3, len(gaussian(self.psf_sigma)))
        exposure.setPsf(detection.GaussianPsf(side, side, max(self.psf_sigma, 0.1)))
        exposure.setPhotoCalib(image.PhotoCalib(1.0))
        exposure.setFilter(image.FilterLabel(band=self.data_id["band"]))
        for key, value in {"BUNIT": "nJy", **metadata}.items():
            exposure.metadata[key] = value
        return exposure

    def _to_cell_coadd(self, metadata: dict[str, Any]) -> Any:
        import astropy.units

        from lsst import images
        from lsst.images import cells

        from ..inputs.lsst_images import make_mask, to_images_box

        box = self.grid.box.scaled(self.factor)
        bbox, tract = to_images_box(box), {key: self.data_id[key] for key in ("skymap", "tract")}
        patch_frame = images.TractFrame(**tract, bbox=to_images_box(self.grid.box))
        projection = self.grid.wcs.to_projection(patch_frame)  # type: ignore[attr-defined]
        if self.factor > 1:
            refine = images.Transform.affine(
                images.TractFrame(**tract, bbox=bbox), patch_frame, self._to_patch_pixels
            )
            projection = images.SkyProjection(
                refine.then(projection.pixel_to_sky_transform, remember_components=False)
            )
        cell = images.YX(*(_cell_side(side) * self.factor for side in self.grid.box.shape))
        bounds = cells.CellGridBounds(grid=cells.CellGrid(bbox=bbox, cell_shape=cell), bbox=bbox)
        psfs = np.tile(gaussian(self.psf_sigma), (box.shape[0] // cell.y, box.shape[1] // cell.x, 1, 1))
        coadd = cells.CellCoadd(
            images.Image(self.image, bbox=bbox, unit=astropy.units.nJy),
            variance=images.Image(self.variance, bbox=bbox, unit=astropy.units.nJy**2),
            mask=make_mask(self.planes, box),
            sky_projection=projection,
            psf=cells.CellPointSpreadFunction(psfs, bounds),
            band=self.data_id["band"],
        )
        coadd.metadata.update(metadata)
        return coadd


def _cell_side(side: int) -> int:
    """Return a divisor near 60. Cells are compressed, and can be read, one by one."""
    return min((n for n in range(min(side, 32), side + 1) if side % n == 0), key=lambda n: abs(n - 60))
