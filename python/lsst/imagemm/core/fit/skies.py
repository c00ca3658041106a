"""Each frame's smooth sky, fitted together with the scene on blocks of pixels.

On blocks the scene is nearly the same in all frames whatever their seeing, so it is left free. Only
differences between frames are fitted, and no source can lose light to them however wide it is.
"""

import dataclasses

import numpy as np
import scipy.ndimage
import scipy.stats

from ..model.observations import Observations, sky_basis
from ..model.significance import FALSE_ALARM, OUTLYING
from ..native import native

_BLOCK = 8
_SPAN = 256
"""In pixels. The sky is a quadratic, and gains an order for each such span: it is smoother than any PSF."""

_SEEING = 0.1
"""The share of a block's light that the seeing moves to the next. Half a PSF width over `_BLOCK`."""


@native
def _block_means(image: np.ndarray, weight: np.ndarray, means: np.ndarray, depth: np.ndarray) -> None:
    """Fill in the plain mean of each block's usable pixels, and its weight.

    A weighted mean would count a star for less the sharper it is, since its photons lower its weight.
    """
    line, one = np.empty((3, image.shape[1]), np.float32), np.float32(1)
    for row in range(len(means)):
        line[:] = 0
        for y in range(row * _BLOCK, min((row + 1) * _BLOCK, len(image))):
            for x in range(image.shape[1]):
                seen = np.float32(weight[y, x] > 0)
                line[0, x] += seen * image[y, x]
                line[1, x] += seen
                line[2, x] += seen / (weight[y, x] + (one - seen))
        for column in range(means.shape[1]):
            total = count = variance = 0.0
            for x in range(column * _BLOCK, min((column + 1) * _BLOCK, image.shape[1])):
                total, count, variance = total + line[0, x], count + line[1, x], variance + line[2, x]
            if count:
                means[row, column], depth[row, column] = total / count, count**2 / variance


def with_skies(data: Observations, keep_levels: bool = False) -> Observations:
    """Return the frames less the smooth skies by which they clearly differ, or less their bends alone."""
    if len(data) < 2 or min(data.shape) < _BLOCK:
        return data
    means, depth = np.zeros((2, len(data), *(-(-side // _BLOCK) for side in data.shape)))
    for frame in range(len(data)):
        planes = (np.ascontiguousarray(plane) for plane in (data.image(frame), data.weight(frame)))
        _block_means(*planes, means[frame], depth[frame])
    count = min(3 + max(data.shape) // _SPAN, 8)
    down, across = (
        np.array(
            [part.mean(axis=0) for part in np.split(sky_basis(side, count), range(_BLOCK, side, _BLOCK))]
        )
        for side in data.shape
    )
    powers = np.argwhere(np.add.outer(range(count), range(count)) < count)
    design = np.array([np.outer(down[:, j], across[:, i]).ravel() for j, i in powers], float)
    terms, depth = _fit(design, means, depth, data.levels), depth.reshape(len(data), -1)
    if not terms.any():
        return data
    if keep_levels:
        terms[:, 0] -= (terms @ design * depth).sum(axis=1) / (depth.sum(axis=1) + 1e-300)
    skies = np.zeros((len(data), count, count), np.float32)
    skies[:, powers[:, 0], powers[:, 1]] = terms
    return dataclasses.replace(data, skies=skies)


def _fit(design: np.ndarray, blocks: np.ndarray, depth: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return each frame's amounts of the design's rows, given its blocks' means and their weights."""
    shape, (blocks, depth) = blocks.shape[1:], (part.reshape(len(part), -1) for part in (blocks, depth))
    seen, ranked = np.count_nonzero(depth, axis=0), np.sort(np.where(depth > 0, blocks, np.inf), axis=0)
    middle = np.take_along_axis(ranked, np.array([(seen - 1) // 2, seen // 2]), 0)
    scene = np.where(seen > 0, middle.mean(axis=0), 0)
    # Poor seeing fills the gaps in a crowd, which is no sky. Each frame has its own amounts of two blurs.
    light = np.where(seen > 0, scene - np.median(scene[seen > 0]), 0).reshape(shape)
    blurs = np.array([(scipy.ndimage.uniform_filter(light, side) - light).ravel() for side in (3, 5)])
    # A block is compared with the median, which has noise of its own, and on a source depends on the seeing.
    variance = np.divide(np.pi / 2, depth, out=np.zeros_like(depth), where=depth > 0).sum(axis=0)
    variance = variance / seen.clip(1) ** 2 + np.square(_SEEING * (light.ravel() + blurs[0].clip(0)).clip(0))
    depth = depth / (1 + depth * variance) * (seen > 1)
    # On a frame that shows only a stamp, one changing source would pass for a bend of the sky.
    depth *= np.count_nonzero(depth, axis=1, keepdims=True) >= _BLOCK**2
    # The prior is as wide as a pixel's noise, and only steadies a frame that covers a corner.
    count, design = len(design), np.vstack([design, blurs])
    prior, sky = levels[:, None, None] * np.eye(len(design)), np.zeros_like(blocks)
    prior[:, count:, count:] = np.eye(len(blurs))
    products = (design[:, None] * design).reshape(-1, design.shape[1]).T
    for _ in range(6):
        scores = np.abs(blocks - scene - sky) * np.sqrt(depth)
        middle = np.sort(scores)[np.arange(len(scores)), -1 - np.count_nonzero(depth, axis=1) // 2]
        spread = np.maximum(middle / scipy.stats.norm.ppf(0.75), 1)[:, None]
        # Tukey's weights leave out trails and transients.
        weight = depth / spread**2 * np.maximum(1 - np.square(scores / (OUTLYING * spread)), 0) ** 2
        covariance = np.linalg.inv((weight @ products).reshape(prior.shape) + prior)
        terms = np.einsum("fij,fj->fi", covariance, (weight * (blocks - scene)) @ design.T)
        own = terms[:, :count]
        chi2 = (own * np.linalg.solve(covariance[:, :count, :count], own[..., None])[..., 0]).sum(axis=1)
        own *= (differs := chi2 > scipy.stats.chi2.isf(FALSE_ALARM, count))[:, None]
        if not differs.any():
            return own
        sky = terms @ design
        scene = (weight * (blocks - sky)).sum(axis=0) / (weight.sum(axis=0) + 1e-300)
    # Frames that agree are right. Without such a majority the sky stays that of the frames' mean.
    if 2 * differs.sum() >= np.count_nonzero(depth.any(axis=1)):
        normal = (depth.sum(axis=0) @ products).reshape(prior.shape[1:]) + prior.sum(axis=0)
        summed = (depth * (own @ design[:count])).sum(axis=0)
        own -= np.linalg.solve(normal[:count, :count], design[:count] @ summed)
    return own
