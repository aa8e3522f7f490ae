"""Matrix-free F: the shipped transforms, the adjoint check and the solver."""

import copy
import math

import numpy as np
import pytest
import pywt
import torch

import torch_csep as csep
from torch_csep import problems
from torch_csep.operators import RandomHartley, SubsampledFourier, Wavelet

from .oracles import assert_close, double, gaussian_posterior

PRIOR = csep.SpikeAndSlab(0.1)


def wrap(F):
    return csep.Operator(lambda w: w @ F.T, lambda y: y @ F.conj(), F.shape)


def dense(operator, dtype=torch.float64):
    F = operator(torch.eye(operator.shape[1], dtype=dtype)).T
    assert_close(operator.adjoint(torch.eye(operator.shape[0], dtype=F.dtype)), F.conj(), 1e-10)
    return F


@pytest.mark.parametrize("n", [15, 16])
def test_hartley_is_orthonormal_and_seeded(n):
    operator = RandomHartley(6, n, seed=1)
    angle = 2 * math.pi / n * operator.places[:, None].double() * torch.arange(n)
    F = dense(operator)
    assert_close(F[:, operator.order], (angle.cos() + angle.sin()) * operator.signs / math.sqrt(n))
    assert_close(F @ F.T, torch.eye(6))
    assert torch.equal(F, dense(RandomHartley(6, n, seed=1))) and not torch.equal(
        F, dense(RandomHartley(6, n))
    )


def test_fourier_matches_numpy():
    mask, image = torch.rand(4, 6) < 0.5, torch.randn(4, 6, dtype=torch.float64)
    expected = np.fft.fft2(image.numpy(), norm="ortho")[mask.numpy()]
    assert_close(
        dense(SubsampledFourier(mask), torch.complex128) @ (image.flatten() + 0j), expected
    )


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [((32,), "db4", 2), ((8, 16), "sym4", 3), ((4, 4, 8), "haar", 2), ((24,), "db3", 3)],
)
def test_wavelet_matches_pywavelets(shape, name, levels):
    basis, signal = Wavelet(shape, name, levels), torch.randn(shape, dtype=torch.float64)
    expected, slices = pywt.coeffs_to_array(
        pywt.wavedecn(signal.numpy(), name, "periodization", levels)
    )
    assert_close(dense(basis).T @ signal.flatten(), expected.ravel())
    bands = [slices[0], *(band for level in slices[1:] for band in level.values())]
    labels = [basis.bands.view(shape)[band].unique().item() for band in bands]
    assert sorted(labels) == list(range(len(bands))) and labels[0] == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Wavelet(10, levels=2), "multiple of"),
        (lambda: Wavelet(16, "bior2.2"), "not orthogonal"),
        (lambda: SubsampledFourier([0, 3]), "boolean"),
        (lambda: RandomHartley(5, 4), "at most n"),
        (lambda: RandomHartley(4, 8) @ Wavelet(16), "Cannot compose"),
        (lambda: csep.EPLayer(RandomHartley(4, 8), learn="F"), "cannot be learned"),
        (
            lambda: csep.solve(
                RandomHartley(4, 8), torch.ones(4), PRIOR, torch.ones(4, requires_grad=True)
            ),
            "one noise_std",
        ),
        (lambda: csep.solve(SubsampledFourier([True, False]), torch.ones(1), PRIOR), "y is real"),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


A = torch.randn(6, 9, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (lambda w: w @ A.T, lambda y: y @ A.conj() / 8, "0.125 times"),
        (lambda w: w @ A.T, lambda y: y @ A, "Conjugate"),
        (lambda w: w @ A.T, lambda y: y @ A.pinverse().T, "an inverse"),
        (lambda w: w @ A.T, lambda y: (y @ A.conj()).flip(-1), "reverse order"),
        (lambda w: w @ A.T + 1, lambda y: y @ A.conj(), "not linear"),
        (lambda w: w @ A.T, lambda y: y, r"returned shape \(2, 6\)"),
        (lambda w: w @ A.clone().requires_grad_().T, lambda y: y @ A.conj(), "require gradients"),
    ],
)
def test_a_wrong_adjoint_is_named(forward, adjoint, message):
    with pytest.raises(ValueError, match=message):
        csep.solve(csep.Operator(forward, adjoint, (6, 9)), A[:, 0], PRIOR)


def test_orthonormal_rows_give_the_dense_tied_answer():
    operator = RandomHartley(64, 128)
    y = operator(problems.signal(128, 0.1, batch=3)) + 0.05 * torch.randn(3, 64)
    for method in ("tied", "full"):
        ours, theirs = (
            csep.solve(F, y, PRIOR, 0.05, method=method, tol=1e-9)
            for F in (operator, dense(operator))
        )
        assert_close(ours.mean, theirs.mean)
        assert_close(ours.free_energy, theirs.free_energy)
        assert_close(ours.predict(torch.ones(1, 128))[1], theirs.predict(torch.ones(1, 128))[1])


@pytest.mark.parametrize(("m", "n"), [(40, 80), (80, 40)])
def test_conjugate_gradients_give_ridge_regression(m, n):
    F, y, w = problems.draw(m, n, 1.0, 0.1)
    post = csep.solve(wrap(F), y, csep.SpikeAndSlab(1.0), 0.1, tol=1e-8)
    mean, covariance, log_evidence = gaussian_posterior(F, y, 0 * w, 1 + 0 * w, 0.01)
    assert_close(post.mean, mean)
    assert post.variance.mean().item() == pytest.approx(
        covariance.diagonal().mean().item(), rel=0.03
    )
    assert post.free_energy.item() == pytest.approx(-log_evidence.item(), abs=0.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["hartley", "gaussian", "repeated", "fourier", "real fourier"])
def test_noiseless_recovery(kind, dtype):
    w, F = problems.signal(256, 0.1, batch=2).to(dtype), problems.matrix(100, 256).to(dtype)
    operator = {
        "hartley": RandomHartley(100, 256) @ Wavelet(256),
        "gaussian": wrap(F),
        "repeated": wrap(torch.cat([F, F[:9]])),
    }.get(kind, SubsampledFourier(torch.rand(16, 16) < 0.4))
    post = csep.solve(operator, operator(w), PRIOR, real_signal=kind == "real fourier")
    assert post.mean.is_complex() == (kind == "fourier") and post.free_energy.isfinite().all()
    assert_close(post.mean, w, 1e-3)
    assert_close(operator(post.sample()), operator(w), 1e-3)


def test_contradicted_rows_point_to_the_noise():
    F = problems.matrix(10, 20).repeat(2, 1)
    with pytest.raises(ValueError, match="noise_std"):
        csep.solve(wrap(F), torch.randn(20, dtype=torch.float64), PRIOR)


@pytest.mark.parametrize("kind", ["hartley", "gaussian", "fourier", "real fourier"])
def test_gradients(kind):
    operator = {"hartley": RandomHartley(10, 16), "gaussian": wrap(problems.matrix(10, 16))}.get(
        kind, SubsampledFourier(torch.arange(16) % 3 > 0)
    )

    def function(y, rho, scale, noise_std):
        prior, real = csep.SpikeAndSlab(rho, scale), kind == "real fourier"
        post = csep.solve(operator, y, prior, noise_std, tol=1e-11, real_signal=real)
        return post.mean, post.variance, post.inclusion, post.free_energy

    inputs = operator(problems.signal(16, 0.2, batch=2)), double(0.2), double(1.0), double(0.2)
    assert torch.autograd.gradcheck(
        function, [x.requires_grad_() for x in inputs], atol=1e-6, fast_mode=True
    )


def test_fit_the_layer_and_traces():
    operator, w = RandomHartley(512, 1024) @ Wavelet(1024), problems.signal(1024, 0.1).float()
    y, seen = operator(w) + 0.02 * torch.randn(512), []
    post = csep.fit(operator, y, callback=seen.append)
    assert post.noise_std.item() == pytest.approx(0.02, rel=0.2) and "rho" in seen[0].learned
    layer = csep.EPLayer(operator, rho=0.3, noise_std=0.02, learn="rho")
    layer(y, return_posterior=True).free_energy.backward()
    assert layer.rho_logit.grad > 0
    other = copy.deepcopy(csep.EPLayer(RandomHartley(512, 1024, seed=5) @ Wavelet(1024)))
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other(y), layer(y)) and problems.nmse_db(other(y), w) < -15


def fourier_of_wavelets(side):
    frequency = torch.fft.fftfreq(side)
    radius = (frequency[:, None] ** 2 + frequency**2).sqrt()
    basis = Wavelet((side, side), "db2")
    return SubsampledFourier(torch.rand(side, side) < (0.15 / radius) ** 1.5), basis


@pytest.mark.parametrize("real_signal", [False, True])
def test_bands_let_fourier_measurements_recover_an_image(real_signal):
    fourier, basis = fourier_of_wavelets(32)
    image = torch.zeros(32, 32, dtype=torch.float64)
    image[5:20, 8:27], image[14:29, 3:12] = 1.0, 0.5
    y = fourier(image.flatten()) + 0.01 * torch.randn(fourier.shape[0], dtype=torch.complex128)
    post = csep.fit(fourier @ basis, y, noise_std=0.01, groups=basis.bands, real_signal=real_signal)
    ours, plain = (
        problems.nmse_db(x.real, image.flatten()) for x in (basis(post.mean), fourier.adjoint(y))
    )
    assert ours < plain - 2


@pytest.mark.slow
def test_gradients_with_bands():
    fourier, basis = fourier_of_wavelets(16)

    def function(y, rho, noise_std):
        post = csep.solve(fourier @ basis, y, csep.SpikeAndSlab(rho), noise_std, tol=1e-11)
        assert post.converged
        return post.mean, post.variance, post.free_energy

    inputs = (fourier @ basis)(problems.signal(256, 0.1)), double(0.1), double(0.3)
    assert torch.autograd.gradcheck(
        function, [x.requires_grad_() for x in inputs], atol=1e-6, fast_mode=True
    )


@pytest.mark.parametrize("learn", [False, True])
def test_divergence_is_flagged_and_harmless(learn):
    F = problems.matrix(32, 64).cumsum(1) / 6  # steps, whose neighbours are nearly equal
    y = F @ problems.signal(64, 0.3)
    with pytest.warns(csep.ConvergenceWarning):
        post = (
            csep.fit(wrap(F), y, noise_std=0.0, max_iter=100)
            if learn
            else csep.solve(wrap(F), y, PRIOR, max_iter=100)
        )
    assert post.status == csep.Status.UNCONVERGED and post.mean.abs().max() < 20


def test_full_refuses_a_large_operator():
    with pytest.raises(MemoryError, match='method="tied"'):
        csep.solve(RandomHartley(2**13, 2**14), torch.ones(2**13), PRIOR, method="full")
