"""Several bands of one piece of sky, fitted together.

They share their points, and a template of their smooth light. That is one sky, fitted to the deep image of
each band over a smooth map of its colour. Each band's own light then stays free, under the prior that its
ratio to the template is smooth.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.ndimage

from ...options import SolverOptions
from ..device import Device, download
from ..model.observations import Observations
from ..model.points import Points
from ..model.prior import SHARED_COST, Template, undetected
from ..model.psf import Psf
from ..model.significance import LIKELY
from ..model.weights import typical_weight
from ..operators.convolution import Convolution
from ..operators.kernels import pad_to_square
from ..operators.windows import Windows
from ..start.deep import DeepImage
from ..start.guess import FLOOR, Guess, Start
from ..start.kinds import STRICT
from ..start.matching import BandSources, shared_points
from ..start.search import search
from .draft import Draft
from .loop import converge, drafted, on_latent_grid
from .result import Fit
from .revision import revise_points
from .visits import sweep

_COLOUR_SCALE = 1.5
"""The width at which colours are mapped, over that of the widest PSF. Tuned with the prior's stiffness."""

_COLOUR_ERROR = 2.0
"""The maps of colour are rough, which makes the template's frames so many times less sure than the PSFs."""

_TEMPLATE_PASSES, _TEMPLATE_STEPS = 2, 32
"""The template only guides the bands, and is stopped early, in plain steps. Fitted further, it leaves a moat
around some quasars in HSC's fields, and brings the bands no nearer to HST."""


def fit_bands(
    bands: Sequence[Observations],
    options: SolverOptions,
    starts: Sequence[Start],
    kept: tuple[slice, slice],
    given: Sequence[Points | None],
) -> Iterator[tuple[Fit, np.ndarray]]:
    """Yield each band's fit, with the rows of x and y at which all bands have their points."""
    drafts = list(map(drafted, bands, [options] * len(bands), starts, given))
    images = [draft.deep or _deep_image(draft, options) for draft in drafts]
    if options.fits_points:
        drafts, images = _with_shared_points(drafts, images, options)
    places = _common_places(drafts)
    colours = _colours(images, options.threshold, drafts[0].likelihood.device)
    light, blank = _fit_template(drafts, images, colours, places, options)
    for colour in colours:
        # Each band's frames are let go when it is done.
        draft = on_latent_grid(drafts.pop(0), options)
        convolution = draft.likelihood.convolution
        template = Template(convolution.embed(light), convolution.embed(blank))
        inside = convolution.embed(np.ones_like(light), "constant")
        start = convolution.embed(light * _resampled(colour, convolution))
        draft = draft._replace(
            scene=draft.scene._replace(smooth=draft.scene.smooth + inside * (start - draft.scene.smooth))
        )
        yield converge(draft, options, kept, template, places), places


def _deep_image(draft: Draft, options: SolverOptions) -> DeepImage:
    return sweep(draft.improved(options), Points.none(len(draft.likelihood.data)))[0]


def _resampled(image: np.ndarray, convolution: Convolution) -> np.ndarray:
    return scipy.ndimage.uniform_filter(convolution.replicate(image), 2 * convolution.factor - 1)


def _with_shared_points(
    drafts: list[Draft], images: list[DeepImage], options: SolverOptions
) -> tuple[list[Draft], list[DeepImage]]:
    """Give every band all the points. Return the drafts, and their deep images without the points."""
    sources = [
        BandSources(
            draft.scene.points, draft.guess.others, image.width, draft.likelihood.data.circumstances["mjd"]
        )
        for draft, image in zip(drafts, images, strict=True)
    ]
    revised, remainders = [], []
    for draft, image, points in zip(drafts, images, shared_points(sources), strict=True):
        found = search(image, points, STRICT, may_gain=False)
        found = found._replace(points=found.points.select(np.argsort(found.points.rows["shared"])))
        revised.append(
            revise_points(draft, draft.scene.points, image, found, options.at_frame_resolution())[0]
        )
        remainders.append(image._replace(image=found.remainder))
    return revised, remainders


def _common_places(drafts: Sequence[Draft]) -> np.ndarray:
    """Return the points' mean positions. A band's own differ by its noise, its astrometry and refraction."""
    weights = []
    for draft in drafts:
        data, points = draft.likelihood.data, draft.scene.points
        width = data.mean_psf.widths[0]
        signal = (
            np.maximum(points.rows["flux"], 0)
            / points.rows["crowding"]
            / (data.noise * np.sqrt(4 * np.pi) * width)
        )
        weights.append(1 / (width**2 * (2 / (signal**2 + 1e-6) + data.psf.error**2 + 1e-6)))
    positions = np.array([draft.scene.points.positions for draft in drafts])
    return np.einsum("bp,bpa->pa", weights / np.sum(weights, axis=0), positions)


def _colours(images: Sequence[DeepImage], threshold: float, device: Device) -> list[np.ndarray]:
    """Return each band's light over that of all, at a common resolution.

    On blank sky it is the mean ratio.
    """
    width, scores, noises = _COLOUR_SCALE * max(image.width for image in images), [], []
    for image in images:
        sigma, seen = np.sqrt(width**2 - image.width**2), (image.weight > 0).astype(np.float32)
        total, share = (
            scipy.ndimage.gaussian_filter(plane, sigma, truncate=3) for plane in (image.image * seen, seen)
        )
        noises.append((4 * np.pi * sigma**2 * (typical_weight(image.weight) or 1)) ** -0.5)
        scores.append(total / (share + 0.05) / noises[-1])
    # Each place where a band shows light counts alike, however bright.
    lengths = np.linalg.norm(scores, axis=0)
    usual = np.maximum(scores / np.maximum(lengths, 1), 0).sum(axis=(1, 2), where=lengths > 2 * LIKELY) + 1
    usual /= np.linalg.norm(usual)
    light = np.maximum(np.tensordot(usual, scores, 1), np.sqrt(np.maximum(lengths**2 - len(images), 0)) / 2)
    # Undetected light pays the prior's cost here too, so that a band's descent starts near its end.
    paid = scores - SHARED_COST * download(undetected(device.upload(np.array(scores)), float(threshold)))
    ratios = (paid * light + LIKELY**2 * usual[:, None, None]) / (light**2 + LIKELY**2)
    return [
        (noise * np.maximum(ratio, 0.01 * mean)).astype(np.float32)
        for noise, ratio, mean in zip(noises, ratios, usual, strict=True)
    ]


def _fit_template(
    drafts: Sequence[Draft],
    images: Sequence[DeepImage],
    colours: Sequence[np.ndarray],
    places: np.ndarray,
    options: SolverOptions,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the template's light on the latent's field, and where it is blank."""
    first, colour = drafts[0].likelihood.data, np.array(colours)
    weights = np.array([image.weight for image in images]) * colour**2
    shares = weights / np.maximum(weights.sum(axis=0), np.float32(1e-30))
    at_points = Windows(places, 0, first.shape)
    fluxes = [
        at_points.cut(share / own).ravel() * draft.scene.points.rows["flux"]
        for share, own, draft in zip(shares, colour, drafts, strict=True)
    ]
    is_held = np.any(
        [draft.scene.points.held(image.width) for draft, image in zip(drafts, images, strict=True)], axis=0
    )
    # The points go back in with one colour, so that the prior can continue their hosts beneath them.
    points = Points.at(places, len(images), flux=np.sum(fluxes, axis=0)).select(~is_held)
    psf = Psf(
        pad_to_square([image.psf.stamps[0] for image in images]),
        error=_COLOUR_ERROR * max(image.psf.error for image in images),
    )
    windows = Windows(points.positions, psf.stamps.shape[-1] // 2, first.shape)
    frames = np.array([image.image for image in images]) / colour
    frames += [windows.paste(psf.light(band, windows, points.rows["flux"])) for band in range(len(images))]
    levels = np.array(
        [np.average(weight, weights=np.square(shares.sum(axis=0))) + 1e-30 for weight in weights]
    )
    data = Observations(frames, weights, psf, levels, first.schedule, first.rim)
    smooth = [
        draft.likelihood.convolution.pool(draft.likelihood.convolution.crop(draft.scene.smooth))
        for draft in drafts
    ]
    none, settled = Points.none(len(images)), np.ones(first.shape, bool)
    guess = Guess(
        (shares * smooth / colour).sum(axis=0),
        points,
        none,
        none,
        (shares * frames).sum(axis=0),
        settled,
        np.zeros(0, int),
    )
    descent = (draft := Draft.of(data, guess, options)).descent(options, "huber", sharpens=False)
    for _ in range(_TEMPLATE_PASSES):
        descent.iterate(_TEMPLATE_STEPS)
    convolution = draft.likelihood.convolution
    floor = np.float32(FLOOR * data.noise / options.factor**2)
    return convolution.crop(descent.scene.smooth) + floor, convolution.crop(descent.blank)
