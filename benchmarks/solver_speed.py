"""The solver's speed on arrays, beside plain transcriptions of the paper and beside its V100."""

import numpy as np
import scipy.ndimage

from lsst.imagemm import restore
from lsst.imagemm.simulation.observing import Exposures

from .baselines import Baseline
from .common import print_table, simulate, timed

SIZES, SIDES = (125, 250, 500, 1000, 2000), (25, 49, 99)
_SUMMARIES = {"median": np.median, "least": np.min, "most": np.max}
V100 = {
    "l2": [
        [3.64e-3, 8.81e-3, 4.05e-2],
        [8.78e-3, 2.53e-2, 1.11e-1],
        [3.01e-2, 8.89e-2, 3.71e-1],
        [1.20e-1, 3.48e-1, 1.33],
        [4.75e-1, 1.35, 5.05],
    ],
    "huber": [
        [5.73e-3, 1.48e-2, 7.38e-2],
        [1.55e-2, 4.44e-2, 1.98e-1],
        [5.50e-2, 1.58e-1, 6.48e-1],
        [2.22e-1, 6.09e-1, 2.32],
        [8.74e-1, 2.41, 8.82],
    ],
}


def iteration_seconds(data: Exposures, loss: str, iterations: int) -> float:
    """Time one iteration of ``method="paper"``, without its set-up."""
    options = {"method": "paper", "loss": loss, "sigma": 0, "tol": 0, "start": "mean"}
    restore(*data, max_iter=1, **options)
    setup = timed(restore, *data, max_iter=0, **options)[0]
    return (timed(restore, *data, max_iter=iterations, **options)[0] - setup) / iterations


def paper_tables() -> None:
    """Print the paper's Tables 1 and 2 for this machine."""
    _, data = simulate(1000)
    whole = [np.tile(planes, (1, 2, 2)) for planes in (data.images, data.variances, data.good)]
    for loss, published in V100.items():
        rows = []
        for size, theirs in zip(SIZES, published, strict=True):
            images, variances, good = (planes[:, :size, :size] for planes in whole)
            rows.append([f"{size}^2"])
            for side, reference in zip(SIDES, theirs, strict=True):
                psfs = scipy.ndimage.zoom(data.psfs, (1, side / 25, side / 25), order=1)
                ours = iteration_seconds(Exposures(images, variances, psfs, good), loss, max(3, 6000 // size))
                rows[-1].append(f"{ours:.3g} ({reference:.3g})")
        title = f"Seconds an iteration of method='paper', {loss}, 33 frames: this machine (the paper's V100)"
        print_table(title, ["image", *(f"PSF {side}^2" for side in SIDES)], rows)


def solver() -> None:
    """Print the solver's ratios at 33 x 1000^2."""
    _, data = simulate(1000)
    rows, factors = [], []
    for loss in ("l2", "huber"):
        baseline = Baseline(data, loss)
        baseline.run(1)
        seconds, latent = timed(baseline.run, 100)
        goal, options = baseline.objective(latent), {"loss": loss, "threshold": 0, "tol": 0}
        for iterations in range(1, 20):
            result = restore(*data, sigma=0, max_iter=iterations, **options)
            if (reached := baseline.objective(result.latent)) <= goal:
                break
        ours = timed(restore, *data, sigma=0, max_iter=iterations, repeats=3, **options)[0]
        rows.append([loss, seconds, f"{goal:.5f}", iterations, ours, f"{reached:.5f}", seconds / ours])
        finer = timed(restore, *data, factor=2, max_iter=iterations, **options)[0]
        factors.append([f"{loss}, threshold=0, the same iterations", ours, finer, finer / ours])
    header = [
        "loss",
        "baseline s",
        "its objective",
        "our iterations",
        "our s",
        "our objective",
        "ratio",
    ]
    print_table("Reaching the objective of 100 FFT iterations of the paper's update", header, rows)
    turns = [[timed(restore, *data, factor=factor)[0] for factor in (1, 2)] for _ in range(3)]
    coarse, finer = np.mean(turns, axis=0)
    factors.append(["defaults, to convergence; 3 turns", coarse, finer, finer / coarse])
    print_table("Seconds by factor", ["run", "factor 1", "factor 2", "ratio"], factors)
