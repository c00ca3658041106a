"""ImageMM's images in the Butler's stock storage classes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import astropy.table
import numpy as np

from ..core.operators.kernels import gaussian, pad_to_square
from ..engine.patch import Patch, RestoredPatch
from ..geometry import Box
from ..inputs.afw_objects import to_afw_box
from ..options import SolverOptions
from .provenance import Provenance

FORMAT_VERSION = 1
SEEING_CARD = "IMM_SEEN"
"""It has the width of the frames' mean PSF, in the patch's pixels."""

_CELL_SIDE = 150


@dataclasses.dataclass(frozen=True)
class Flags:
    """Mask planes on the pixels of a patch's ``box``, for images that are finer by ``factor``.

    A mask is large, so each is made once, for all images that have these flags.
    """

    planes: dict[str, np.ndarray]
    box: Box
    factor: int

    @functools.cached_property
    def afw_mask(self) -> Any:
        """The mask of an ``ExposureF``."""
        from lsst.afw import image

        mask = image.Mask(to_afw_box(self.box.scaled(self.factor)))
        bits = np.zeros(self.box.shape, mask.array.dtype)
        for name, flags in self.planes.items():
            bits[flags] |= 1 << mask.addMaskPlane(name)
        for row, column in np.ndindex(self.factor, self.factor):
            mask.array[row :: self.factor, column :: self.factor] = bits
        return mask

    @functools.cached_property
    def images_mask(self) -> Any:
        """The mask of a ``CellCoadd``."""
        from ..inputs.lsst_images import make_mask

        return make_mask(self.planes, self.box, self.factor)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Product:
    """One image in nJy per pixel, on the patch's grid refined by ``factor``."""

    image: np.ndarray
    variance: np.ndarray
    flags: Flags
    patch: Patch
    psf_sigma: float
    """The width of its Gaussian PSF, or of the Gaussian with the noise-equivalent area of ``psf_at``."""

    psf_at: Callable[[float, float], np.ndarray] | None = None
    """Its true PSF at an x and y, if that is no Gaussian."""

    data_id: Mapping[str, Any]
    band: str
    metadata: dict[str, Any]
    provenance: Provenance
    aperture_corrections: dict[str, float]

    @property
    def factor(self) -> int:
        """Its pixels for each of the patch's, along one axis."""
        return self.flags.factor

    def with_own_planes(self) -> Self:
        """Return the image with a variance and a mask that no other shares."""
        return dataclasses.replace(self, variance=self.variance.copy(), flags=dataclasses.replace(self.flags))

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
    def _wcs(self) -> Any:
        wcs: Any = self.patch.grid.wcs
        return wcs if self.factor == 1 else wcs.refined(self.factor)

    def _to_exposure(self, metadata: dict[str, Any]) -> Any:
        from lsst.afw import image, math

        box = to_afw_box(self.patch.grid.box.scaled(self.factor))
        values, variance = (image.ImageF(plane, False, box.getMin()) for plane in (self.image, self.variance))
        pixels = image.MaskedImageF(values, self.flags.afw_mask, variance)
        exposure = image.ExposureF(pixels, self._wcs.to_legacy())
        exposure.setPsf(self._afw_psf(exposure.getWcs()))
        exposure.setPhotoCalib(image.PhotoCalib(1.0))
        exposure.setFilter(image.FilterLabel(band=self.band))
        exposure.info.setCoaddInputs(self.provenance.to_coadd_inputs())
        if self.aperture_corrections:
            corrections = image.ApCorrMap()
            for name, value in self.aperture_corrections.items():
                corrections[name] = math.ChebyshevBoundedField(box, np.full((1, 1), value))
            exposure.info.setApCorrMap(corrections)
        for key, value in {"BUNIT": "nJy", **metadata}.items():
            exposure.metadata[key] = value
        return exposure

    def _afw_psf(self, wcs: Any) -> Any:
        from lsst.afw import detection, image, math, table

        if self.psf_at is None:
            # afw cannot take a width of zero; a tenth of a pixel draws the same single pixel.
            side = max(3, len(gaussian(self.psf_sigma)))
            return detection.GaussianPsf(side, side, max(self.psf_sigma, 0.1))
        from lsst.geom import Point2D
        from lsst.meas.algorithms import CoaddPsf, KernelPsf

        # Each tile stands in a CoaddPsf as if it were the only input there.
        schema = table.ExposureTable.makeMinimalSchema()
        schema.addField("weight", float, "The same for every tile.")
        tiles = table.ExposureCatalog(schema)
        for own, _ in self.patch.tiling.tiles:
            record = tiles.addNew()
            record["weight"] = 1.0
            record.setWcs(wcs)
            record.setBBox(to_afw_box(own))
            kernel = math.FixedKernel(image.ImageD(self.psf_at(*own.center).astype(float)))
            record.setPsf(KernelPsf(kernel, Point2D(*own.center)))
        return CoaddPsf(tiles, wcs)

    def _cell_psfs(self, cell: tuple[int, int]) -> np.ndarray:
        """Return a stamp for each cell of a shape, indexed by the cell's row and column first."""
        box = self.patch.grid.box
        rows, columns = (
            np.arange(first, last, side) + (side - 1) / 2
            for first, last, side in ((box.y0, box.y1, cell[0]), (box.x0, box.x1, cell[1]))
        )
        if self.psf_at is None:
            return np.tile(gaussian(self.psf_sigma), (len(rows), len(columns), 1, 1))
        stamps = pad_to_square([self.psf_at(x, y) for y in rows for x in columns])
        return stamps.reshape(len(rows), len(columns), *stamps.shape[1:]).astype(float)

    def _to_cell_coadd(self, metadata: dict[str, Any]) -> Any:
        import astropy.units

        from lsst import images
        from lsst.images import cells

        from ..inputs.lsst_images import to_images_box

        whole, factor = self.patch.grid.box, self.factor
        box, cell = whole.scaled(factor), (_cell_side(whole.shape[0]), _cell_side(whole.shape[1]))
        bbox, counts = to_images_box(box), np.floor_divide(whole.shape, cell)
        frame = images.TractFrame(skymap=self.data_id["skymap"], tract=self.data_id["tract"], bbox=bbox)
        grid = cells.CellGrid(bbox=bbox, cell_shape=images.YX(cell[0] * factor, cell[1] * factor))
        bounds = cells.CellGridBounds(grid=grid, bbox=bbox)
        coadd = cells.CellCoadd(
            images.Image(self.image, bbox=bbox, unit=astropy.units.nJy),
            variance=images.Image(self.variance, bbox=bbox, unit=astropy.units.nJy**2),
            mask=self.flags.images_mask,
            sky_projection=self._wcs.to_projection(frame),
            psf=cells.CellPointSpreadFunction(self._cell_psfs(cell), bounds),
            band=self.band,
            aperture_corrections={
                name: cells.CellField(bounds, np.full(counts, value))
                for name, value in self.aperture_corrections.items()
            },
            patch=cells.PatchDefinition(
                id=self.data_id["patch"],
                index=images.YX(*_patch_index(self.data_id)),
                inner_bbox=to_images_box(self.patch.inner.scaled(factor)),
                cells=grid,
            ),
            provenance=self.provenance.to_cell_provenance(cell, factor),
        )
        coadd.metadata.update(metadata)
        return coadd


def products(
    result: RestoredPatch,
    patch: Patch,
    options: SolverOptions,
    data_id: Mapping[str, Any],
    band: str,
    share_planes: bool,
) -> dict[str, Product]:
    """Return a patch's images, by the names of the task's connections."""
    images, provenance, step = result.images, Provenance(result.used, patch.grid.box), options.factor
    cards = {f"IMM{n:05d}": str(record) for n, record in enumerate(result.records, 1)}
    cards |= {f"IMM_WRN{n:x}": text for n, text in enumerate(result.verdict.warnings, 1)}
    cards |= {"IMM_METH": options.method, "IMM_UNIT": result.unit}
    edges, rejected = provenance.sensor_edges(), images.rejected
    planes = {
        "NO_DATA": np.isinf(images.variance[::step, ::step]),
        "SAT": result.saturated,
        "CLIPPED": rejected,
        "SENSOR_EDGE": edges,
        "INEXACT_PSF": edges | rejected | result.saturated,
    }
    box = patch.grid.box
    latent = Product(
        image=images.latent,
        variance=images.variance,
        flags=Flags(planes, box, step),
        patch=patch,
        psf_sigma=options.width,
        data_id=data_id,
        band=band,
        metadata={"IMM_OK": result.verdict.trusted, SEEING_CARD: result.coadd_sigma}
        | {key.upper(): text.encode("ascii", "replace").decode() for key, text in cards.items()},
        provenance=provenance,
        aperture_corrections=provenance.aperture_corrections(),
    )
    coadd_planes = {"NO_DATA": np.isinf(images.coadd_variance), "SAT": result.saturated, "SENSOR_EDGE": edges}
    reference = dataclasses.replace(
        latent,
        image=images.coadd,
        variance=images.coadd_variance,
        flags=Flags(coadd_planes, box, 1),
        psf_sigma=result.coadd_sigma,
        psf_at=functools.partial(images.coadd_psf, patch.tiling),
        aperture_corrections={},
    )
    halves = {
        name: dataclasses.replace(
            latent,
            image=image,
            flags=Flags(planes | {"NO_DATA": planes["NO_DATA"] | np.isnan(image[::step, ::step])}, box, step),
        )
        for name, image in zip(("first_half", "second_half"), images.halves, strict=False)
    }
    others = {
        name: dataclasses.replace(latent, image=getattr(images, name)) for name in ("restored", "smooth")
    }
    if images.error is not None:
        others["latent_error"] = dataclasses.replace(latent, image=images.error)
    return {"latent": latent, "reference": reference} | {
        name: product if share_planes else product.with_own_planes()
        for name, product in (others | halves).items()
    }


def model_table(result: RestoredPatch) -> astropy.table.Table:
    """Return a row for each used input: its model in the patch's inner box, and its PSF in each tile."""
    model = result.model
    numbers = np.flatnonzero(model.used).tolist()
    boxes = [tile.own.clipped(model.box) for tile in model.tiling.tiles]
    places = {number: boxes[number].center for number in sorted(model.tiles) if boxes[number].area}
    images = np.empty((len(numbers), *model.box.shape), np.float32)
    for image, number in zip(images, numbers, strict=True):
        image[:] = model.frame(number)
    stamps = [
        model.psf(number, *place) if number in model.tiles[tile].frames else np.zeros((1, 1))
        for number in numbers
        for tile, place in places.items()
    ]
    psfs = pad_to_square(stamps).astype(np.float32)
    table = result.visits["visit", "detector"][numbers]
    table.add_column(astropy.table.Column(images, "image", unit=result.unit, copy=False), copy=False)
    table["psf"] = psfs.reshape(len(numbers), len(places), *psfs.shape[1:])
    table["psf_place"] = np.tile([*places.values()], (len(numbers), 1, 1))
    table["x0"], table["y0"] = model.box[:2]
    return table


def sample_table(result: RestoredPatch, patch: Patch, factor: int) -> astropy.table.Table:
    """Return a row for each sample, with its image in the patch's inner box."""
    inner = patch.inner.scaled(factor)
    images = result.images.samples[:, *inner.within(patch.grid.box.scaled(factor))]
    column = astropy.table.Column(np.ascontiguousarray(images), "image", unit=result.unit, copy=False)
    table = astropy.table.Table([column], copy=False)
    table["x0"], table["y0"] = inner[:2]
    return table


def _patch_index(data_id: Any) -> tuple[int, int]:
    """Return a patch's row and column in its tract; without the Butler's records, its ID in one row."""
    record = data_id.records["patch"] if getattr(data_id, "hasRecords", bool)() else None
    return (
        (0, data_id["patch"]) if record is None or record.cell_x is None else (record.cell_y, record.cell_x)
    )


def _cell_side(side: int) -> int:
    """Return a divisor near the size of Rubin's cells. Each is compressed, and can be read, by itself."""
    divisors = (n for n in range(min(side, 32), side + 1) if side % n == 0)
    return min(divisors, key=lambda n: abs(np.log(n / _CELL_SIDE)))
