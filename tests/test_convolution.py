"""The operators and the PSF refinement."""

import galsim
import numpy as np
import pytest
import scipy.fft
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from lsst.imagemm.core.operators import kernels
from lsst.imagemm.core.operators.convolution import Convolution
from lsst.imagemm.core.operators.fourier import Filter, Fourier
from lsst.imagemm.core.operators.graph_convolution import GraphConvolution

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
    convolution = Convolution(rng.random((3, 2 * reach + 1, 2 * reach + 1)) ** 4, shape, factor)
    return convolution, rng.random(convolution.grid_shape, np.float32), rng.random((3, *shape), np.float32)


def predict(convolution, latent):
    spectra, transfers = convolution.analyse(latent), convolution.transfers(ALL)
    return np.concatenate([convolution.predict(transfers[n], spectra, 2 - n) for n in (0, 1)])


def back_project(convolution, frames):
    total = convolution.no_projection()
    for transfer, pair in zip(convolution.transfers(ALL), (frames[:2], frames[2:]), strict=True):
        convolution.back_project(transfer, pair, total)
    return convolution.synthesise(total)


@pytest.mark.parametrize("shape", [(2, 2), (16, 32), (22, 30), (154, 18), (6, 242), (98, 400), (448, 162)])
def test_transforms_of_every_radix_are_scipys(shape):
    rng, fourier = np.random.default_rng(1), Fourier(shape)
    pair, kernel = rng.normal(size=(2, *shape)), rng.normal(size=(2, min(shape[0], 17), 2))
    spectra = scipy.fft.fft2(pair[0] + 1j * pair[1]), scipy.fft.fft2(kernel[0] + 1j * kernel[1], shape)
    factors, total, area = fourier.spectra(kernel[None]), fourier.zeros(1), np.prod(shape)
    fourier.correlate(factors, pair.astype(np.float32), total)
    for ours, product in (
        (fourier.convolve(factors, fourier.spectra(pair[None]), pair.shape), spectra[0] * spectra[1]),
        (fourier.images(total, pair.shape)[0], spectra[0] * spectra[1].conj()),
    ):
        np.testing.assert_allclose((ours[0] + 1j * ours[1]) / area, scipy.fft.ifft2(product), atol=2e-5)
    amplitude = np.abs(scipy.fft.rfft2(kernel[0], shape))
    expected = scipy.fft.irfft2(scipy.fft.rfft2(pair[0]) * amplitude)
    np.testing.assert_allclose(Filter(amplitude)(pair[0]), expected, atol=2e-5)


def test_a_length_without_a_transform_is_refused():
    with pytest.raises(ValueError, match="length 26"):
        Fourier((26, 16))


@operators
def test_the_graphs_convolution_is_the_same(shape, reach, factor, seed):
    convolution, latent, frames = lopsided(shape, reach, factor, seed)
    graph, forward, backward = (
        GraphConvolution(convolution),
        predict(convolution, latent),
        back_project(convolution, frames),
    )
    pairs = graph.transfer(ALL).forward(graph.analyse(latent)).numpy()[:, : shape[0], : 2 * shape[1]]
    ours = np.array([pair[:, second::2] for pair in pairs for second in (0, 1)])[:3]
    np.testing.assert_allclose(ours, forward, atol=1e-5 * forward.max())
    ours = graph.synthesise(graph.adjoint(graph.transfer(ALL), frames))
    np.testing.assert_allclose(ours, backward, atol=1e-5 * backward.max())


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
    kernel = kernels.refine(psf[None], factor, sigma)[0]
    # A star at the centre of the middle frame pixel; at even factors that is between latent pixels.
    star = gaussian_stamp(sigma, (25 * factor,) * 2)
    rebuilt = scipy.signal.fftconvolve(star, kernel, "same").reshape(25, factor, 25, factor).sum(axis=(1, 3))
    assert np.mean((rebuilt - psf) ** 2) < 4e-8


def test_refinement_does_not_blow_up_a_noisy_psf():
    psf = gaussian_stamp(2.0, (25, 25))
    noise = np.random.default_rng(1).normal(0, 1e-5, psf.shape)
    clean, noisy = kernels.refine(np.array([psf, psf + noise]), 1, 1.0)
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
