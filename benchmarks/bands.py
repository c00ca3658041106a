"""Colours of simulated galaxies in a shallow, blurred g and a deep, sharp i, fitted together and apart."""

import time
from collections.abc import Mapping

import galsim
import numpy as np

from lsst.imagemm import Restoration, restore, restore_bands
from lsst.imagemm.core.runtime import limit_cores
from lsst.imagemm.simulation.observing import Exposures
from lsst.imagemm.simulation.scene import PIXEL_SCALE, counts

from .point_scenes import Field, Source, disk, lattice, star
from .tables import publish

SEEDS = 101, 102
_VISITS = {"g": (6, (1.0, 1.3)), "i": (20, (0.55, 0.9))}
_SIDE, _SPACING = 240, 40
_ARC = 1.2 / PIXEL_SCALE * np.exp(1j * np.radians(np.linspace(-50, 50, 15)))


class Scene:
    """A lattice of plain discs, red bulges in blue discs, galaxies that g lacks, lenses and stars."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        places = rng.permutation(lattice(_SIDE, _SPACING, rng))
        kinds = np.split(places, [14, 19, 25, 30])
        self.discs, self.bulges, self.dropouts, self.lenses, self.stars = kinds
        sources: dict[str, list[Source]] = {"g": [], "i": []}

        def add(source: Source, colour: float) -> None:
            sources["i"].append(source)
            sources["g"].append(source._replace(flux=source.flux * 10 ** (-0.4 * colour)))

        for place in self.discs:
            add(disk(*place, 22.5, rng.uniform(0.4, 0.8), *rng.normal(0, 0.15, 2)), 0.5)
        for place in self.bulges:
            add(disk(*place, 22.0, 0.3), 1.5)
            add(disk(*place, 21.0, 1.0), 0.3)
        sources["i"] += [disk(*place, 22.5, 0.5) for place in self.dropouts]
        arc = galsim.Add([galsim.Gaussian(sigma=0.8).shift(knot.real, knot.imag) for knot in _ARC]) / len(
            _ARC
        )
        for place in self.lenses:
            add(disk(*place, 20.5, 0.5), 2.0)
            add(Source(*place, counts(22.5), arc), 0.0)
        for place, colour in zip(self.stars, np.linspace(0, 5, len(self.stars)), strict=True):
            add(star(*place, 21.0), colour)
        self.fields = {band: Field(own, _SIDE) for band, own in sources.items()}
        self.data: dict[str, Exposures] = {
            band: self.fields[band].observe(visits, rng, seeing=seeing)
            for band, (visits, seeing) in _VISITS.items()
        }


def _sums(image: np.ndarray, places: np.ndarray, inner: float, outer: float) -> np.ndarray:
    rows, columns = np.indices(image.shape)
    distances = (np.hypot(columns - x, rows - y) for x, y in places)
    return np.array([image[(distance >= inner) & (distance < outer)].sum() for distance in distances])


def _colours(images: Mapping[str, np.ndarray], places: np.ndarray, inner: float, outer: float) -> np.ndarray:
    blue, red = (np.maximum(_sums(images[band], places, inner, outer), 1e-3) for band in "gi")
    return -2.5 * np.log10(blue / red)


def figures(scene: Scene, results: Mapping[str, Restoration]) -> dict[str, float]:
    """Measure the latents' colours, and the restored images' fluxes, against the truth."""
    latents, truth = (
        {band: result.latent for band, result in results.items()},
        {band: field.truth() for band, field in scene.fields.items()},
    )

    def gradient(images: Mapping[str, np.ndarray], places: np.ndarray) -> np.ndarray:
        return _colours(images, places, 0, 2) - _colours(images, places, 2, 12)

    def arc_contrast(images: Mapping[str, np.ndarray]) -> float:
        arcs = scene.lenses + np.array([_ARC[7].real, 0])
        return float(np.mean(_colours(images, scene.lenses, 0, 2) - _colours(images, arcs, 0, 2.5)))

    galaxies = np.vstack([scene.discs, scene.bulges, scene.lenses])
    lacking = [_sums(latents[band], scene.dropouts, 0, 10) for band in "gi"]
    return {
        "False gradient of a disc of one colour, rms magnitude": float(
            np.sqrt(np.mean(gradient(latents, scene.discs) ** 2))
        ),
        "Gradient of a red bulge in a blue disc, over the truth": gradient(latents, scene.bulges).mean()
        / gradient(truth, scene.bulges).mean(),
        "Flux in g over flux in i, of a galaxy that has none in g": float(np.mean(lacking[0] / lacking[1])),
        "Colour difference of a blue arc and its red lens, over the truth": arc_contrast(latents)
        / arc_contrast(truth),
    } | {
        f"Galaxies' flux over the truth in {band}, {name}": _sums(
            getattr(results[band], name), galaxies, 0, 14
        ).sum()
        / _sums(truth[band], galaxies, 0, 14).sum()
        for name in ("restored", "latent")
        for band in "gi"
    }


def main() -> None:
    """Print the figures, and the CPU time."""
    limit_cores(1)
    ways = {
        "Together": restore_bands,
        "Apart": lambda bands: {band: restore(*data) for band, data in bands.items()},
    }
    scenes, columns = [*map(Scene, SEEDS)], {}
    # The first call compiles.
    restore_bands(scenes[0].data)
    for name, way in ways.items():
        start = time.process_time()
        results = [way(scene.data) for scene in scenes]
        seconds, found = time.process_time() - start, [*map(figures, scenes, results)]
        columns[name] = {key: np.mean([each[key] for each in found]) for key in found[0]} | {
            "CPU seconds": round(seconds)
        }
    rows = [[key, *(column[key] for column in columns.values())] for key in columns["Apart"]]
    publish("two bands", ["Measure", *columns], rows, ".3f")


if __name__ == "__main__":
    main()
