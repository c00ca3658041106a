"""``imagemm compare``: the comparison task, set up as the run was, and its reports."""

import datetime
import re
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from lsst.daf.butler import Butler, MissingDatasetTypeError
from lsst.pipe.base import Pipeline

from ..comparison import colour, figures, report
from ..errors import InputError
from ..files import refuse_existing, remove_leftovers, replacing
from ..inputs import handles
from ..tasks.exposures import ExposureConfig, ExposureConnections, latest_label, notes_of
from .execution import execute, open_butler

_LABEL = "compareImagemm"


def compare(
    root: str, collections: list[str], directory: Path, where: str, label: str | None, overwrite: bool
) -> list[Path]:
    """Compare every latent in some collections, and return the reports."""
    with open_butler(root, writeable=True, collections=collections) as butler:
        label = label or latest_label(butler)
        if (config := _get(butler, f"{label}_config")) is None:
            raise InputError(
                f"{', '.join(collections)} holds no run of a task labelled {label!r}; see --label."
            )
        pipeline = _pipeline_like(config, _is_stored_as(butler, _name(config, "coadd"), config.coadd_format))
        names = pipeline.to_graph().tasks[_LABEL].config
        refs = butler.query_datasets(_name(names, "latent"), where=where, explain=False, limit=None)
        if not refs:
            raise InputError(f"{', '.join(collections)} holds no {_name(names, 'latent')} that matches.")
        paths = {ref.dataId: directory / _file_name(ref.dataId) for ref in refs}
        if not overwrite:
            refuse_existing(
                path.with_suffix(suffix) for path in paths.values() for suffix in (".html", ".png")
            )
        run = f"{collections[0]}/comparison/{datetime.datetime.now(datetime.UTC):%Y%m%dT%H%M%S%fZ}"
        execute(butler, pipeline, collections, run, where, 1)
        butler.registry.refresh()
        directory.mkdir(parents=True, exist_ok=True)
        remove_leftovers(directory)
        results = butler.clone(collections=[run, *collections])
        patches: dict[Any, list[Any]] = {}
        for data_id in paths:
            patches.setdefault(data_id.subset(["patch"]), []).append(data_id)
        for bands in patches.values():
            picture = _colour(results, bands, names)
            for data_id in bands:
                _write_report(paths[data_id], results, data_id, names, config, label, picture)
    return list(paths.values())


def _name(config: Any, connection: str) -> str:
    return getattr(config.connections, connection).format(coaddName=config.connections.coaddName)


def _file_name(data_id: Any) -> str:
    return re.sub(r"[^\w.+-]", "_", f"report_{data_id['tract']}_{data_id['patch']}_{data_id['band']}.html")


def _find(butler: Butler, name: str, data_id: Any = None) -> Any:
    try:
        return butler.find_dataset(name, data_id)
    except MissingDatasetTypeError:
        return None


def _get(butler: Butler, name: str, data_id: Any = None) -> Any:
    return None if (ref := _find(butler, name, data_id)) is None else butler.get(ref)


def _is_stored_as(butler: Butler, name: str, storage_class: str) -> bool:
    try:
        return butler.get_dataset_type(name).storageClass_name == storage_class
    except MissingDatasetTypeError:
        return False


def _pipeline_like(config: Any, use_coadd: bool) -> Pipeline:
    """Return a comparison that reads the datasets of a run of `ImageMMTask`."""
    pipeline = Pipeline("ImageMM beside the coadd")
    pipeline.addTask("lsst.imagemm.CompareImageMMTask", _LABEL)
    values = config.toDict()
    shared = {key: values[key] for key in ExposureConfig._fields if key != "connections"}
    connections = [
        *ExposureConnections.allConnections,
        "coaddName",
        "latent",
        "restored",
        "reference",
        "coadd",
    ]
    shared |= {f"connections.{key}": values["connections"][key] for key in connections}
    for key, value in (shared | {"use_coadd": use_coadd}).items():
        if value is not None:
            pipeline.addConfigOverride(_LABEL, key, value)
    return pipeline


def _read_images(butler: Butler, data_id: Any, names: Any) -> Any:
    latent, restored, reference = (
        butler.getDeferred(_name(names, key), data_id) for key in ("latent", "restored", "reference")
    )
    has_coadd = butler.get(_name(names, "metrics"), data_id)["baseline"] == "coadd"
    coadd = butler.getDeferred(_name(names, "coadd"), data_id) if has_coadd else None
    return handles.read_results(latent, restored, reference, coadd, names.output_format, names.coadd_format)


def _colour(butler: Butler, data_ids: list[Any], names: Any) -> Figure | None:
    """Return the picture of the middle of a patch, if it has several bands."""
    if len(data_ids) < 2:
        return None
    shown: dict[str, dict[str, Any]] = {"coadd": {}, "latent": {}}
    variances = {}
    for data_id in data_ids:
        images = _read_images(butler, data_id, names)
        window = images["coadd"].grid.box.middle(report.WINDOW)
        for name, bands in shown.items():
            part = window.scaled(images[name].factor).within(images[name].grid.box)
            bands[data_id["band"]] = images[name].image[part].copy()
        variances[data_id["band"]] = images["coadd"].variance[window.within(images["coadd"].grid.box)].copy()
    return colour.side_by_side(shown, variances)


def _write_report(
    path: Path, butler: Butler, data_id: Any, names: Any, config: Any, label: str, picture: Figure | None
) -> None:
    metrics, metadata = (
        butler.get(_name(names, "metrics"), data_id),
        _get(butler, f"{label}_metadata", data_id),
    )
    images = _read_images(butler, data_id, names)

    def read(connection: str) -> handles.PatchImage:
        handle = butler.getDeferred(_name(config, connection), data_id)
        return handles.read_patch_image(handle, names.output_format)._replace(factor=config.factor)

    halves = [read("first_half"), read("second_half")] if config.halves else []
    error = read("latent_error") if config.samples else None
    visits, points, curves = (
        _get(butler, _name(config, key), data_id) for key in ("visit_table", "points", "light_curves")
    )
    page = report.render(
        f"tract {data_id['tract']}, patch {data_id['patch']}, band {data_id['band']}",
        images,
        halves,
        metrics,
        butler.get(_name(names, "catalog"), data_id),
        {} if metadata is None else notes_of(metadata, label, data_id["band"]),
        visits,
        points,
        curves,
        picture,
        error,
    )
    with replacing(path) as partial:
        partial.write_text(page, "utf-8")
    with replacing(path.with_suffix(".png")) as partial:
        figures.side_by_side(
            {name: image.image for name, image in images.items()}, images["coadd"].variance
        ).savefig(partial, dpi=120)
