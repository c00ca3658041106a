"""What a coadd records of its inputs, for the stack's tasks that read those records."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from ..detector import Exposure
from ..geometry import Box
from ..inputs.afw_objects import to_afw_box
from ..registration.register import Frame

_EDGE_REACH = 2
"""The pixels on either side of a detector's edge that are flagged."""

_MEASURES = (
    *("base_PsfFlux", "base_GaussianFlux", "ext_photometryKron_KronFlux", "modelfit_CModel"),
    *("modelfit_CModel_initial", "modelfit_CModel_exp", "modelfit_CModel_dev"),
)


@dataclasses.dataclass(frozen=True)
class Provenance:
    """The inputs that were used for a patch, whose box is ``box``."""

    used: Sequence[tuple[Exposure, Frame]]
    box: Box

    @functools.cached_property
    def _polygons(self) -> list[Any]:
        """Each input's outline. Pixels may be usable in a tile's overlap alone, so none is clipped."""
        return [shapely.convex_hull(shapely.multipoints(frame.footprint.outline)) for _, frame in self.used]

    def sensor_edges(self) -> np.ndarray:
        """Return the patch's pixels that some input's edge crosses."""
        flags, area = np.zeros(self.box.shape, bool), shapely.box(*self.box.grown(_EDGE_REACH))
        edges = shapely.intersection(shapely.boundary(self._polygons), area)
        x, y = (np.rint(shapely.get_coordinates(shapely.segmentize(edges, 1))) - self.box[:2]).astype(int).T
        for dy, dx in np.ndindex(2 * _EDGE_REACH + 1, 2 * _EDGE_REACH + 1):
            rows, columns = y + dy - _EDGE_REACH, x + dx - _EDGE_REACH
            inside = (rows >= 0) & (rows < flags.shape[0]) & (columns >= 0) & (columns < flags.shape[1])
            flags[rows[inside], columns[inside]] = True
        return flags

    def aperture_corrections(self) -> dict[str, float]:
        """Return corrections of 1 and errors of 0: the pixels have been corrected already."""
        names = {f"{measure}_instFlux{suffix}" for measure in _MEASURES for suffix in ("", "Err")}
        for _, frame in self.used:
            names.update(frame.aperture_names)
        return {name: float(not name.endswith(("Err", "Sigma"))) for name in sorted(names)}

    def to_coadd_inputs(self) -> Any:
        """Return afw's ``CoaddInputs``, with the columns of the standard coadd's."""
        from lsst.afw import geom, image, table
        from lsst.geom import Point2D

        schemas = [table.ExposureTable.makeMinimalSchema() for _ in range(2)]
        schemas[1].addField("ccd", np.int32, "The detector's number.")
        schemas[1].addField("visit", np.int64, "The visit's ID.")
        for schema in schemas:
            schema.addField("goodpix", np.int32, "Usable pixels in the patch.")
            schema.addField("weight", float, "The typical inverse variance.")
            schema.addField("filter", str, "The physical filter.", size=32)
        inputs, visits = image.CoaddInputs(*schemas), {}
        for number, (exposure, frame) in enumerate(self.used, 1):
            if exposure.visit not in visits:
                visits[exposure.visit] = inputs.visits.addNew()
                visits[exposure.visit].setId(exposure.visit)
                visits[exposure.visit]["weight"] = frame.level
            visit, record, place = visits[exposure.visit], inputs.ccds.addNew(), frame.footprint
            record.setId(number)
            record.setBBox(to_afw_box(place.box))
            record.setWcs(place.wcs.to_legacy())  # type: ignore[attr-defined]
            if place.polygon is not None:
                record.setValidPolygon(geom.Polygon([Point2D(*vertex) for vertex in place.polygon]))
            record["ccd"], record["visit"] = exposure.detector, exposure.visit
            record["goodpix"], record["weight"] = frame.pixels, frame.level
            visit["goodpix"] += frame.pixels
            record["filter"] = visit["filter"] = exposure.labels.get("physical_filter", "")[:32]
        inputs.ccds.sort()
        inputs.visits.sort()
        return image.CoaddInputs(inputs.visits.copy(deep=True), inputs.ccds.copy(deep=True))

    def to_cell_provenance(self, cell: tuple[int, int], factor: int) -> Any:
        """Return lsst.images' record, for cells of a shape in patch pixels and an image ``factor`` finer."""
        from lsst.images import Polygon
        from lsst.images.cells import CoaddProvenance

        inputs = CoaddProvenance.make_empty_input_table(len(self.used))
        for key, unknown in (("instrument", ""), ("physical_filter", ""), ("day_obs", 0)):
            inputs[key][:] = [exposure.labels.get(key, unknown) for exposure, _ in self.used]
        inputs["visit"][:] = [exposure.visit for exposure, _ in self.used]
        inputs["detector"][:] = [max(exposure.detector, 0) for exposure, _ in self.used]
        for number, polygon in enumerate(self._polygons):
            x, y = (shapely.get_coordinates(polygon.simplify(0.2))[:-1].T + 0.5) * factor - 0.5
            inputs["polygon"][number] = Polygon(x_vertices=x, y_vertices=y)
        rows, columns = np.indices(np.floor_divide(self.box.shape, cell).tolist()).reshape(2, -1)
        x, y = self.box.x0 - 0.5 + columns * cell[1], self.box.y0 - 0.5 + rows * cell[0]
        cells, polygons = shapely.box(x, y, x + cell[1], y + cell[0]), np.array(self._polygons)
        shapely.prepare(polygons)
        shares = shapely.contains(polygons, cells[:, None]).astype(float)
        cut = np.nonzero(shapely.intersects(polygons, cells[:, None]) & (shares == 0))
        shares[cut] = shapely.area(shapely.intersection(cells[cut[0]], polygons[cut[1]])) / np.prod(cell)
        listed = shares > 0
        # The stack's cell coadd needs a row for every cell.
        listed[:, 0] |= ~listed.any(axis=1)
        at, of = np.nonzero(listed)
        table = CoaddProvenance.make_empty_contribution_table(len(at))
        table["cell_i"][:], table["cell_j"][:] = rows[at], columns[at]
        for key in ("instrument", "visit", "detector"):
            table[key][:] = inputs[key][of]
        table["overlaps_center"][:] = shapely.contains_xy(
            polygons[of], x[at] + cell[1] / 2, y[at] + cell[0] / 2
        )
        table["overlap_fraction"][:] = table["unmasked_fraction"][:] = shares[at, of]
        levels, areas = np.transpose([(frame.level, frame.psf_area) for _, frame in self.used])
        table["weight"][:] = levels[of] * (shares[at, of] > 0)
        table["psf_shape_xx"][:] = table["psf_shape_yy"][:] = areas[of] * factor**2 / (4 * np.pi)
        return CoaddProvenance(inputs, table)
