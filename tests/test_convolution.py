"""The operators and the PSF refinement."""

import galsim
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from lsst.imagemm.core.device import Device, download
from lsst.imagemm.core.operators import convolution as graphs
from lsst.imagemm.core.operators import kernels
from lsst.imagemm.core.operators.convolution import Convolution
from lsst.imagemm.core.operators.refinement import refine

from .helpers import gaussian_stamp

ALL = slice(0, 3)
operators = given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    reach=st.integers(0, 9),
    factor=st.integers(1, 4),
    seed=st.integers(0, 2**16),
)


def lopsided(shape, reach, factor, seed):
    rng = np.random.default_rng(seed)
    stamps = rng.random((3, 2 * reach + 1, 2 * reach + 1)) ** 4
    convolution = Convolution(stamps, shape, factor, Device.chosen("auto"))
    return convolution, rng.random(convolution.grid_shape, np.float32), rng.random((3, *shape), np.float32)


def predict(convolution, latent):
    spectra = graphs.analyse(convolution.device.upload(latent), convolution.factor)
    return np.array(convolution.unpair(graphs.predict(convolution.transfer(ALL), spectra), ALL))


def back_project(convolution, frames):
    spectra = graphs.back_project(convolution.transfer(ALL), convolution.pair(frames))
    return download(graphs.synthesise(spectra, convolution.factor))


@operators
def test_adjoint(shape, reach, factor, seed):
    convolution, latent, frames = lopsided(shape, reach, factor, seed)
    forward, backward = predict(convolution, latent), back_project(convolution, frames)
    assert (forward * frames).sum(dtype=float) == pytest.approx(
        (backward * latent).sum(dtype=float), rel=1e-4
    )


@operators
def test_forward_is_direct_convolution_then_pooling(shape, reach, factor, seed):
    convolution, latent, _ = lopsided(shape, reach, factor, seed)
    padded = np.roll(latent, reach, (0, 1))[: shape[0] * factor + 2 * reach, : shape[1] * factor + 2 * reach]
    direct = np.array([scipy.signal.convolve2d(padded, kernel, "valid") for kernel in convolution.kernels])
    pooled = direct.reshape(3, shape[0], factor, shape[1], factor).sum(axis=(2, 4))
    np.testing.assert_allclose(predict(convolution, latent), pooled, atol=1e-5 * pooled.max())


@pytest.mark.parametrize(("factor", "sigma"), [(1, 1.0), (2, 1.1), (3, 1.65), (4, 2.2)])
@pytest.mark.parametrize(
    "profile", [galsim.Kolmogorov(fwhm=4), galsim.Gaussian(fwhm=3.2).shear(g1=0.1, g2=0.05)]
)
def test_refinement_reaches_the_papers_error(factor, sigma, profile):
    psf = profile.drawImage(nx=25, ny=25, scale=1).array.astype(float)
    kernel = refine(psf[None], factor, sigma)[0]
    # A star at the centre of the middle frame pixel; at even factors that is between latent pixels.
    star = gaussian_stamp(sigma, (25 * factor,) * 2)
    rebuilt = scipy.signal.fftconvolve(star, kernel, "same").reshape(25, factor, 25, factor).sum(axis=(1, 3))
    assert np.mean((rebuilt - psf) ** 2) < 4e-8


def test_refinement_does_not_blow_up_a_noisy_psf():
    psf = gaussian_stamp(2.0, (25, 25))
    noise = np.random.default_rng(1).normal(0, 1e-5, psf.shape)
    clean, noisy = refine(np.array([psf, psf + noise]), 1, 1.0)
    assert (noisy - clean).std() < 16 * noise.std()


@pytest.mark.parametrize("shape", [(16, 16), (15, 18), (20, 13)])
def test_even_stamps_keep_their_centre_and_width(shape):
    stamp = kernels.normalize(7 * gaussian_stamp(1.5, shape))
    np.testing.assert_allclose(stamp, gaussian_stamp(1.5, stamp.shape), atol=3e-4)


def test_wings_continue_a_power_law_and_leave_other_stamps_alone():
    profile = galsim.Kolmogorov(fwhm=5)
    small, large = (profile.drawImage(nx=n, ny=n, scale=1).array.astype(float) for n in (25, 49))
    extended = kernels.resized(kernels.extend_wings(small), 24)
    np.testing.assert_allclose(extended[24, 7:42], large[24, 7:42], rtol=0.3)
    assert kernels.extend_wings(gaussian_stamp(2.5, (25, 25))).shape == (25, 25)
