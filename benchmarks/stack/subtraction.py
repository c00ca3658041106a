"""Three subtractions, through the stack's detection: ``python -m benchmarks.stack.subtraction``."""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial
import threadpoolctl
from lsst.daf.butler import Butler
from lsst.ip.diffim.detectAndMeasure import DetectAndMeasureTask
from lsst.ip.diffim.getTemplate import GetTemplateTask
from lsst.ip.diffim.subtractImages import AlardLuptonSubtractTask

from lsst.imagemm import SubtractImageMMTask
from lsst.imagemm.simulation.scene import PIXEL_SCALE, ZERO_POINT, Scene
from lsst.imagemm.units import njy_per_count

from ..tables import publish
from .differences import matching_stars
from .pipeline import RESULTS, SUMMARIES, run_pipeline
from .repository import add_sky_map, make_repository
from .visits import SimulatedField, characterize

SEEINGS = {"Sharper": (0.42, 0.52), "Blurrier": (0.9, 1.1)}
"""In arcseconds. The template's visits have 0.5 to 0.95."""

_TEMPLATE_VISITS = 10
_MAGNITUDES = 21.5, 25.0
_BORDER = 20
"""In pixels. Nothing is counted so near the edge of the template or of a visit."""

_APART = 20
_MATCHED = 3.0
_BRIGHT = 15
"""The signal-to-noise from which a flux is counted for the bias. Only the lucky fainter ones are found."""

type Subtract = Callable[[Any, Any], tuple[Any, Any]]
"""Takes a calexp and its stars, and returns the matched template and the difference."""


class Outcome(NamedTuple):
    """Of one visit."""

    injected: int
    ratios: np.ndarray
    """Each found supernova's flux over the truth."""

    errors: np.ndarray
    false: int
    seconds: float


def supernovae(field: SimulatedField, rng: np.random.Generator) -> Scene:
    """Return supernovae within half an arcsecond of the brightest galaxies, and as many elsewhere."""
    components = field.scene().components
    hosts = components[components["radius"] > 0]
    hosts = hosts[np.argsort(-hosts["flux"])][: (field.size // 90) ** 2]
    offsets = 0.5 / PIXEL_SCALE * rng.random(len(hosts)) * np.exp(2j * np.pi * rng.random(len(hosts)))
    places = np.append(
        hosts["x"] + 1j * hosts["y"] + offsets, rng.uniform(0, field.side, (len(hosts), 2)) @ [1, 1j]
    )
    places = places[~np.tril(np.abs(places[:, None] - places) < _APART, -1).any(axis=1)]
    return Scene.of_stars(places.real, places.imag, rng.uniform(*_MAGNITUDES, len(places)))


def methods(butler: Butler) -> dict[str, Subtract]:
    """Return the ways to subtract the results that a Butler has."""

    def handles(name: str) -> list[Any]:
        return [*map(butler.getDeferred, butler.query_datasets(name))]

    def alard_lupton(name: str) -> Subtract:
        def subtract(science: Any, stars: Any) -> tuple[Any, Any]:
            (coadd,) = handles(name)
            arguments = science.getBBox(), science.wcs, {0: [coadd.dataId]}, science.filter.physicalLabel
            template = GetTemplateTask().run({0: [coadd.get()]}, *arguments).template
            result = AlardLuptonSubtractTask().run(template, science, stars)
            return result.matchedTemplate, result.difference

        return subtract

    def ours(science: Any, _: Any) -> tuple[Any, Any]:
        result = SubtractImageMMTask().run(
            science=science,
            latents=handles("deepCoadd_latent"),
            references=handles("deepCoadd_reference"),
            template_points=handles("deepCoadd_latent_points"),
        )
        return result.matched_template, result.difference

    return {
        "Alard-Lupton, ``deepCoadd``": alard_lupton("deepCoadd"),
        "Alard-Lupton, the latent": alard_lupton("deepCoadd_latent"),
        "**ImageMM**": ours,
    }


def outcomes(
    field: SimulatedField, visit: int, seeings: tuple[float, float], ways: dict[str, Subtract]
) -> Iterator[Outcome]:
    """Draw a visit with supernovae, have the stack characterise it, and yield what each way makes of it."""
    new = supernovae(field, np.random.default_rng([field.seed, visit, 1])).components
    calexp = characterize(field.exposure("i", visit, seeings, Scene(new)), field.stars(), "piff", order=1)
    sky = field.wcs.pixel_to_world_values(new["x"], new["y"])
    true = np.column_stack(calexp.wcs.skyToPixelArray(*sky, degrees=True))

    def is_inside(places: np.ndarray) -> np.ndarray:
        ra, dec = calexp.wcs.pixelToSkyArray(*np.ascontiguousarray(places.T), degrees=True)
        in_scene = np.abs(np.array(field.wcs.world_to_pixel_values(ra, dec)) - field.side / 2).max(axis=0)
        in_visit = np.abs(places - field.side / 2).max(axis=1)
        return (in_scene < field.size / 2 - _BORDER) & (in_visit < field.side / 2 - _BORDER)

    stars = matching_stars(calexp.clone(), true)
    counted = is_inside(true)
    fluxes = new["flux"] * njy_per_count(ZERO_POINT) / calexp.photoCalib.getCalibrationMean()
    for subtract in ways.values():
        science = calexp.clone()
        start = time.process_time()
        matched, difference = subtract(science, stars)
        seconds = time.process_time() - start
        sources = DetectAndMeasureTask().run(science, matched, difference).diaSources.copy(deep=True)
        seen = np.column_stack([sources.getX(), sources.getY()])
        distances = scipy.spatial.distance.cdist(true, seen)
        is_found = counted & (distances.min(axis=1) < _MATCHED)
        rows = distances.argmin(axis=1)[is_found]
        flux, error = (sources[f"base_PsfFlux_instFlux{end}"][rows] / fluxes[is_found] for end in ("", "Err"))
        false = is_inside(seen) & (distances.min(axis=0) >= _MATCHED)
        yield Outcome(int(counted.sum()), flux, error, int(false.sum()), seconds)


def summary(results: list[Outcome]) -> list[Any]:
    """Return the figures of some visits."""
    ratios, errors = (
        np.concatenate([getattr(each, name) for each in results]) for name in ("ratios", "errors")
    )
    injected = sum(each.injected for each in results)
    return [
        f"{len(ratios)} of {injected}",
        sum(each.false for each in results),
        float(np.nanmedian(ratios[errors < 1 / _BRIGHT]) - 1),
        f"{np.sqrt(np.nanmean(np.square((ratios - 1) / errors))):.2f}",
        f"{np.median([each.seconds for each in results]):.1f}",
    ]


def main() -> None:
    """Restore and coadd a template, and print a row for each way and each kind of visit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, help="A directory for the repository, which is kept and used again."
    )
    for name, default in (("size", 760), ("seed", 201), ("visits", 4)):
        parser.add_argument(f"--{name}", type=int, default=default, help="Of the simulation.")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    field = SimulatedField(given.size, given.seed)
    with tempfile.TemporaryDirectory() as temporary, threadpoolctl.threadpool_limits(1):
        if not (repo := Path(given.output or temporary, "repo")).exists():
            butler = make_repository(
                repo, field.calexps("i", _TEMPLATE_VISITS), "simulated", summary_name=SUMMARIES
            )
            add_sky_map(butler, *field.wcs.wcs.crval, field.size, PIXEL_SCALE)
            run_pipeline(repo, measure=False)
        ways = methods(Butler.from_config(repo, collections=RESULTS))
        rows = []
        for number, (kind, seeings) in enumerate(SEEINGS.items(), 1):
            visits = [[*outcomes(field, 100 * number + n, seeings, ways)] for n in range(given.visits)]
            rows += [
                [kind, name, *summary([*own])]
                for name, own in zip(ways, zip(*visits, strict=True), strict=True)
            ]
    header = [
        "Visits",
        "Subtraction",
        "Supernovae found",
        "False detections",
        "Flux bias",
        "Pulls, rms",
        "CPU seconds",
    ]
    publish("subtractions", header, rows, "+.1%")


if __name__ == "__main__":
    main()
