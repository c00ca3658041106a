"""A lensed quasar, by ImageMM and by STARRED: ``python -m benchmarks.against_starred``.

STARRED gets the true positions, the frames' true offsets of zero, and its own default regularisation.
"""

import contextlib
import io
import time

import numpy as np
import scipy.ndimage

from lsst.imagemm import restore
from lsst.imagemm.core.operators.refinement import refine
from lsst.imagemm.simulation.observing import Exposures

from . import rivals
from .point_scenes import lensed_quasar
from .points import SEEDS, match
from .quality import asinh_error
from .tables import publish

FACTOR, SIGMA = 3, 1.65
SIDE = 49
"""The middle of the scene. It is odd, so that both programs put a PSF's centre on a pixel."""

_STARRED_SIGMA = 2 / 2.3548


def by_imagemm(data: Exposures, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the latent and the light curves. The places only pick the curves out."""
    result = restore(*data, factor=FACTOR)
    return result.latent, result.light_curves["flux"][match(result, places)]


def by_starred(data: Exposures, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return STARRED's mean image, with our declared PSF, and its light curves."""
    from starred.deconvolution.deconvolution import setup_model
    from starred.deconvolution.parameters import ParametersDeconv
    from starred.procedures.deconvolution_routines import multi_steps_deconvolution

    narrow, visits = refine(data.psfs, FACTOR, _STARRED_SIGMA), len(data.images)
    narrow = np.pad(narrow, [(0, 0), *[((SIDE * FACTOR - narrow.shape[1]) // 2,) * 2] * 2])
    unit = data.images.max()
    images, variances, (x, y) = data.images / unit, data.variances / unit**2, places.T - SIDE // 2
    model, first, upper, lower, fixed = setup_model(
        images, variances, narrow, x, y, FACTOR, np.full(4 * visits, np.median(images.sum(axis=(1, 2))) / 6)
    )
    fixed["kwargs_analytic"] |= {key: first["kwargs_analytic"][key] for key in ("dx", "dy")}
    descent = {"max_iterations": 1000, "init_learning_rate": 1e-2, "schedule_learning_rate": True}
    with contextlib.redirect_stdout(io.StringIO()):
        best = multi_steps_deconvolution(
            images,
            model,
            ParametersDeconv(first, fixed, kwargs_up=upper, kwargs_down=lower),
            variances,
            narrow,
            FACTOR,
            kwargs_optim_list=[{}, descent, descent | {"init_learning_rate": 1e-3, "max_iterations": 500}],
            lambda_hf=1.0,
            verbose=False,
        )[3][-1]
    epochs = np.array([model.getDeconvolved(best, epoch) for epoch in range(visits)])
    curves = np.reshape(best["kwargs_analytic"]["a"], (visits, -1)).T * model.scale * unit
    epochs *= curves.sum() / (epochs[:, 0] - epochs[:, 1]).sum()
    return scipy.ndimage.gaussian_filter(
        epochs[:, 0].mean(axis=0), np.sqrt(SIGMA**2 - _STARRED_SIGMA**2)
    ), curves


def main() -> None:
    """Print both programs' errors and CPU times. Each time includes compiling, but not importing."""
    import starred.procedures.deconvolution_routines  # noqa: F401

    import lsst.imagemm.core.fit.solution  # noqa: F401

    rng, first = np.random.default_rng(SEEDS[0]), (64 - SIDE) // 2
    field, part = lensed_quasar(20, rng), np.s_[:, first : first + SIDE, first : first + SIDE]
    whole = field.observe(20, rng)
    data = Exposures(whole.images[part], whole.variances[part], whole.psfs, whole.good[part])
    truth = field.truth(FACTOR)[(slice(FACTOR * first, FACTOR * (first + SIDE)),) * 2]
    places = np.array([source[:2] for source in field.sources[:4]]) - first
    true, table = np.array([source.flux for source in field.sources[:4]]), []
    for name, program in (("ImageMM", by_imagemm), ("STARRED", by_starred)):
        start = time.process_time()
        image, curves = program(data, places)
        seconds, ratio = time.process_time() - start, curves / true
        error = asinh_error(image, truth, rivals.coadd_noise(data) / FACTOR**2)
        scatter = 100 * ratio.std(axis=1) / ratio.mean(axis=1)
        fluxes = curves.mean(axis=1) / true.mean(axis=1)
        scatters = ", ".join(f"{each:.1f}" for each in scatter)
        table.append([name, error, scatters, f"{fluxes.min():.2f} to {fluxes.max():.2f}", round(seconds)])
    header = ["Program", "Image error", "Scatter of each light curve, in %", "Mean fluxes over the truth"]
    publish("starred", [*header, "CPU seconds"], table)


if __name__ == "__main__":
    main()
