"""Whether the samples' errors hold, on scenes that nothing was tuned on: ``python -m benchmarks.errors``."""

import time

import galsim
import numpy as np

from lsst.imagemm import Restoration, restore
from lsst.imagemm.core.runtime import limit_cores
from lsst.imagemm.simulation.scene import PIXEL_SCALE, counts

from . import hubble
from .point_scenes import Field, Source, lattice, star
from .tables import publish

SEEDS = 301, 302
SAMPLES = 16
_SIDE, _SPACING, _VISITS = 240, 30, 10
_MAGNITUDES = 21.5, 23.0, 24.5

_WINDOW = 4.0
"""In latent pixels, the sigma of the Gaussian weight under which shapes are measured."""

_HOST_RADIUS = 18
"""In latent pixels, which is 1.5 arcseconds."""


def _sersic(rng: np.random.Generator, radii: tuple[float, float]) -> galsim.GSObject:
    radius = rng.uniform(*radii) / PIXEL_SCALE
    profile = galsim.Sersic(rng.choice([1, 2, 4]), half_light_radius=radius, trunc=5 * radius)
    return profile.shear(q=rng.uniform(0.3, 1), beta=rng.uniform(0, 180) * galsim.degrees)


def shapes(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return rows of a size and two ellipticities, at some rows of x and y in an image's own pixels."""
    rows, columns = np.indices(image.shape)
    found = []
    for x, y in places:
        offsets = columns - x + 1j * (rows - y)
        light = image * np.exp(-0.5 * np.abs(offsets / _WINDOW) ** 2)
        trace = np.sum(light * np.abs(offsets) ** 2)
        stretch = np.sum(light * offsets**2) / trace
        found.append((np.sqrt(trace / light.sum()), stretch.real, stretch.imag))
    return np.array(found)


def shape_pulls(result: Restoration, truth: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the latent's `shapes` less the true ones, over their scatter among the samples."""
    scatter = np.std([shapes(sample, places) for sample in result.samples], axis=0, ddof=1)
    return (shapes(result.latent, places) - shapes(truth, places)) / scatter


def galaxies(seed: int, side: int = _SIDE) -> tuple[np.ndarray, np.ndarray]:
    """Return the magnitudes of some simulated galaxies, and their `shape_pulls`."""
    rng = np.random.default_rng(seed)
    places = lattice(side, _SPACING, rng)
    magnitudes = np.resize(_MAGNITUDES, len(places))
    sources = [
        Source(*place, counts(magnitude), _sersic(rng, (0.2, 0.7)))
        for place, magnitude in zip(places, magnitudes, strict=True)
    ]
    field = Field(sources, side)
    result = restore(*field.observe(_VISITS, rng), factor=2, samples=SAMPLES)
    return magnitudes, shape_pulls(result, field.truth(2), 2 * places + 0.5)


def hosts(seed: int, side: int = _SIDE) -> np.ndarray:
    """Return rows of the pulls of a quasar's flux and of its host's, and the host's relative error."""
    rng = np.random.default_rng(seed)
    places, bare = np.split(rng.permutation(lattice(side, 30, rng)), [24])
    # Without plain stars, the quasars would be taken for those, and their hosts for a part of the PSF.
    stars = [star(*place, rng.uniform(19, 21.5)) for place in bare]
    quasars = [star(*place, rng.uniform(19.5, 21.5)) for place in places]
    light = [Source(*place, counts(rng.uniform(20.5, 22.5)), _sersic(rng, (0.25, 1.0))) for place in places]
    data = Field(stars + quasars + light, side).observe(_VISITS, rng)
    result = restore(*data, factor=2, samples=SAMPLES, positions=places)
    truth = Field(light, side).truth(2)
    rows, columns = np.indices(truth.shape)
    found = []
    for x, y, flux, _ in quasars:
        point = result.points[np.hypot(result.points["x"] - x, result.points["y"] - y).argmin()]
        inside = np.hypot(columns - 2 * x - 0.5, rows - 2 * y - 0.5) < _HOST_RADIUS
        error = np.hypot(result.samples[:, inside].sum(axis=1).std(ddof=1), point["flux_err"])
        host = truth[inside].sum()
        pulls = (point["flux"] - flux) / point["flux_err"], (result.smooth[inside].sum() - host) / error
        found.append((*pulls, error / host))
    return np.array(found)


def against_hubble(number: int) -> np.ndarray:
    """Return the `shape_pulls` of a real field's galaxies, with HST's image as their truth."""
    result = restore(*hubble.load(number, "I"), factor=2, samples=SAMPLES)
    field = hubble.compare(number, "I", result)
    places = np.reshape([peak for _, peak in hubble.galaxies(field)], (-1, 2))
    if not len(places):
        return np.zeros((0, 3))
    sharp = np.nan_to_num(field.hubble)
    # HST's own noise is a part of the difference, and empty places of its image show how large.
    noise = np.minimum(sharp, 0)
    shifts = np.random.default_rng(number).integers(0, len(sharp), (SAMPLES, 2))
    noisy = [
        shapes(sharp + np.roll(noise, shift, (0, 1)) - np.roll(noise, -shift, (0, 1)), places)
        for shift in shifts
    ]
    ours = [shapes(hubble.as_hubble_sees(sample), places) for sample in result.samples]
    error = np.hypot(np.std(ours, axis=0, ddof=1), np.std(noisy, axis=0, ddof=1))
    pulls = (shapes(hubble.as_hubble_sees(result.latent), places) - shapes(sharp, places)) / error
    # That noise can leave a very faint galaxy without a size.
    return pulls[np.isfinite(pulls).all(axis=1)]


def _summary(pulls: np.ndarray) -> list[float]:
    return [float(np.sqrt(np.mean(np.square(pulls)))), float(np.mean(np.abs(pulls) < 2))]


def _cost() -> float:
    """Return the CPU time of a fit with samples, over that of one without."""
    rng = np.random.default_rng(SEEDS[0])
    sources = [
        Source(*place, counts(23), _sersic(rng, (0.2, 0.7))) for place in lattice(_SIDE, _SPACING, rng)
    ]
    data = Field(sources, _SIDE).observe(_VISITS, rng)
    seconds = []
    for samples in (0, SAMPLES) * 2:
        start = time.process_time()
        restore(*data, factor=2, samples=samples)
        seconds.append(time.process_time() - start)
    return sum(seconds[1::2]) / sum(seconds[::2])


def main() -> None:
    """Print the pulls' rms, and the share of them within 2."""
    limit_cores(1)
    magnitudes, pulls = map(np.concatenate, zip(*map(galaxies, SEEDS), strict=True))
    groups = {f"Simulated, at magnitude {each:g}": pulls[magnitudes == each] for each in _MAGNITUDES}
    groups["Real, against HST"] = np.concatenate([*map(against_hubble, hubble.field_numbers())])
    publish(
        "coverage of shapes",
        ["Galaxies", "Number", "Size: rms", "Size: within 2", "Ellipticity: rms", "Ellipticity: within 2"],
        [[name, len(own), *_summary(own[:, 0]), *_summary(own[:, 1:])] for name, own in groups.items()],
        ["", ".2f", ".0%", ".2f", ".0%"],
    )
    quasar, host, errors = np.concatenate([*map(hosts, SEEDS)]).T
    publish(
        "coverage of hosts",
        [f"Fluxes in {len(host)} scenes", "Pulls: rms", "Within 2"],
        [
            ["The quasar", *_summary(quasar)],
            [f"Its host, with a median error of {np.median(errors):.0%}", *_summary(host)],
        ],
        [".2f", ".0%"],
    )
    publish("cost of samples", ["Samples", "CPU time over that of the fit alone"], [[SAMPLES, _cost()]])


if __name__ == "__main__":
    main()
