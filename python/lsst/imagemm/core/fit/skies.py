"""The skies: each frame's smooth one, and the level that all frames share.

They are fitted to the residuals' means on blocks of pixels. What the frames have in common there is left
free, since the scene may yet take it, and so no source can lose light to a sky however wide it is. Before
there is a scene, the residuals are the frames themselves.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
import scipy.stats

from ..model.observations import Observations, sky_basis
from ..model.significance import CORRECTED, FALSE_ALARM, OUTLYING, STEADY
from ..operators.blocks import BLOCK, block_means, on_blocks
from ..operators.medians import median_where

_SPAN = 256
"""In pixels. The sky is a quadratic, and gains an order for each such span: it is smoother than any PSF."""

_SEEING = 0.1
"""The share of a block's light that the seeing moves to the next. Half a PSF width over `BLOCK`."""

_REWEIGHTINGS = 6


class _Blocks(NamedTuple):
    """Means on blocks of pixels."""

    residuals: np.ndarray
    """Indexed (frame, row, column)."""

    depth: np.ndarray
    """Their weights."""

    model: np.ndarray
    """The scene's light, in the mean over the frames."""


def with_skies(data: Observations) -> Observations:
    """Return the frames less their skies, as far as those show without a scene."""
    return fit_skies(data, ((n, 0.0, data.image(n), data.weight(n)) for n in range(len(data))))


def fit_skies(
    data: Observations,
    frames: Iterable[tuple[int, np.ndarray | float, np.ndarray, np.ndarray]],
    is_scene_free: bool = True,
) -> Observations:
    """Return the frames with better skies, given what `Likelihood.residuals` yields of them.

    A scene that is fixed takes no more light, so each frame's sky is then fitted to its whole residual.
    """
    blocks = _on_blocks(data, frames)
    count = min(3 + max(data.shape) // _SPAN, 8)
    down, across = (on_blocks(sky_basis(side, count)) for side in data.shape)
    if data.skies is not None:
        blocks = blocks._replace(residuals=blocks.residuals + down @ data.skies @ across.T)
    rows, columns = np.nonzero(np.add.outer(range(count), range(count)) < count)
    design = np.array(
        [np.outer(down[:, j], across[:, i]).ravel() for j, i in zip(rows, columns, strict=True)]
    )
    skies = np.zeros((len(data), count, count), np.float32)
    if len(data) > 1 or not is_scene_free:
        skies[:, rows, columns] = _own_skies(design.astype(float), blocks, data.levels, is_scene_free)
    blocks = blocks._replace(residuals=blocks.residuals - down @ skies @ across.T)
    common_sky = min(data.common_sky + _headroom(blocks), 0.0) if is_scene_free else 0.0
    return dataclasses.replace(data, skies=skies if skies.any() else None, common_sky=common_sky)


def _on_blocks(
    data: Observations, frames: Iterable[tuple[int, np.ndarray | float, np.ndarray, np.ndarray]]
) -> _Blocks:
    means, depth = np.zeros((2, len(data), *(-(-side // BLOCK) for side in data.shape)))
    light = np.zeros(data.shape, np.float32)
    for frame, model, residual, weight in frames:
        means[frame], depth[frame] = block_means(residual, weight)
        light += model
    return _Blocks(means, depth, block_means(light / np.float32(len(data)), np.ones_like(light))[0])


def _own_skies(design: np.ndarray, blocks: _Blocks, levels: np.ndarray, is_scene_free: bool) -> np.ndarray:
    """Return each frame's amounts of the design's rows, of which the first is flat."""
    residuals, depth = (planes.reshape(len(levels), -1) for planes in blocks[:2])
    is_seen = depth > 0
    seen = is_seen.sum(axis=0)
    # The levels may differ by far more than the noise, so each frame starts from its own median.
    sky = median_where(residuals - is_scene_free * median_where(residuals, is_seen, 0), is_seen, 1)[:, None]
    common = is_scene_free * median_where(residuals - sky, is_seen, 0)
    # Poor seeing fills the gaps in a crowd, which is no sky. Each frame has its own amounts of two blurs.
    light = np.where(seen > 0, common - median_where(common, seen > 0, 0), 0).reshape(blocks.model.shape)
    blurs = np.array([(scipy.ndimage.uniform_filter(light, side) - light).ravel() for side in (3, 5)])
    # A block is compared with the median, which has noise of its own, and on a source depends on the seeing.
    variance = np.divide(np.pi / 2, depth, out=np.zeros_like(depth), where=is_seen).sum(axis=0)
    variance *= is_scene_free / seen.clip(1) ** 2
    variance += np.square(_SEEING * (light.ravel() + blurs[0].clip(0)).clip(0))
    variance += np.square(_SEEING * blocks.model.ravel())
    depth = depth / (1 + depth * variance) * (seen > is_scene_free)
    count = len(design)
    design = np.vstack([design, blurs])
    # The prior on a bend is as wide as a pixel's noise, and only steadies a frame that covers a corner.
    precision = np.column_stack([1e-6 * levels, *[levels] * (count - 1), np.ones((len(levels), len(blurs)))])
    # On a frame that shows only a stamp, one changing source would pass for a bend of the sky.
    precision[np.count_nonzero(depth, axis=1) < BLOCK**2, 1:count] *= 1e12
    prior = precision[:, :, None] * np.eye(len(design))
    products = (design[:, None] * design).reshape(-1, design.shape[1]).T
    for _ in range(_REWEIGHTINGS):
        scores = np.abs(residuals - common - sky) * np.sqrt(depth)
        spread = np.maximum(median_where(scores, depth > 0, 1) / scipy.special.ndtri(0.75), 1)[:, None]
        # Tukey's weights leave out trails and transients.
        weight = depth / spread**2 * np.maximum(1 - np.square(scores / (OUTLYING * spread)), 0) ** 2
        normal = (weight @ products).reshape(prior.shape) + prior
        terms, differs = _clear_terms(normal, (weight * (residuals - common)) @ design.T, count)
        if not differs.any():
            return terms[:, :count]
        sky = terms @ design
        common = is_scene_free * (weight * (residuals - sky)).sum(axis=0) / (weight.sum(axis=0) + 1e-300)
    own = terms[:, :count]
    # Frames that agree are right. Without such a majority the sky stays that of the frames' mean.
    if is_scene_free and 2 * differs.sum() >= np.count_nonzero(depth.any(axis=1)):
        normal = (depth.sum(axis=0) @ products).reshape(prior.shape[1:]) + prior.min(axis=0)
        summed = (depth * (own @ design[:count])).sum(axis=0)
        own -= np.linalg.solve(normal[:count, :count], design[:count] @ summed)
    return own


def _clear_terms(normal: np.ndarray, vector: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Solve each frame's equations for as much of its ``count`` terms of sky as clearly differs from zero.

    That is all of them, the level alone, or none. Also returns which frames have any.
    """
    covariance = np.linalg.inv(normal)
    terms = np.einsum("fij,fj->fi", covariance, vector)
    keeps = np.ones(len(terms), bool)
    for dropped, limit in (
        (np.s_[1:count], scipy.stats.chi2.isf(FALSE_ALARM, count - 1)),
        (np.s_[:1], CORRECTED**2),
    ):
        inverse = np.linalg.inv(covariance[:, dropped, dropped])
        is_zero = keeps & (np.einsum("fi,fij,fj->f", terms[:, dropped], inverse, terms[:, dropped]) < limit)
        # The other terms are conditioned on these being zero.
        gain = covariance[is_zero, :, dropped] @ inverse[is_zero]
        terms[is_zero] -= np.einsum("fij,fj->fi", gain, terms[is_zero, dropped])
        covariance[is_zero] -= gain @ covariance[is_zero, dropped]
        terms[is_zero, dropped] = 0
        keeps = is_zero
    return terms, ~keeps


def _headroom(blocks: _Blocks) -> float:
    """Return by how much the shared sky can rise, or must fall, to leave no residual clearly negative.

    The scene can take any light but a negative one, so only the darkest places say where that sky is. Three
    parts of the image in four must agree, or a dark flaw would lift all the rest.
    """
    depth = blocks.depth.sum(axis=0)
    with np.errstate(all="ignore"):
        level = (blocks.depth * blocks.residuals).sum(axis=0) / depth
        error = np.hypot(depth**-0.5, STEADY * blocks.model)
    rows, columns = (max(side // BLOCK, 2) for side in depth.shape)
    bounds = []
    for strip in np.array_split(np.dstack([level, error]), rows):
        for part in np.array_split(strip, columns, axis=1):
            levels, errors = part[np.isfinite(part[..., 1])].T
            if len(levels):
                # The lowest of many blocks is low by chance. One sigma more moves a flux by about its error.
                allowed = 1 - scipy.special.ndtri(1 / (len(levels) + 1))
                bounds.append((levels + allowed * errors).min())
    return float(np.percentile(bounds, 75, method="higher")) if len(bounds) >= 4 else 0.0
