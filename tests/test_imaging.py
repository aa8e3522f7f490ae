"""Pictures: accuracy, error bars, the forms of F, and the rest of the interface."""

import pickle

import numpy as np
import pytest
import skimage
import torch
from skimage.restoration import denoise_tv_chambolle
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.fft import fft2, fftfreq, ifft2

import torch_csep as csep
from torch_csep.imaging import reconstruct
from torch_csep.operators import RandomHartley, SubsampledFourier

from .oracles import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:y does not tell the noise")


def picture(shape, name="camera"):
    x = getattr(skimage.data, name)() / 255
    return torch.tensor(skimage.transform.resize_local_mean(x, shape)).float()


def psnr(x, truth):
    return -10 * float((x - truth).abs().square().mean().log10())


def frequencies(shape, share=0.4):
    lots = torch.rand(shape) * (fftfreq(shape[0])[:, None] ** 2 + fftfreq(shape[1]) ** 2) ** 0.75
    return lots <= lots.quantile(share)


def measured(F, x, noise_std=0.01):
    y = F(x.flatten())
    return y + noise_std * torch.randn_like(y)


@pytest.fixture
def small():
    x, F = picture((21, 26)), RandomHartley(300, 21 * 26)
    return F, measured(F, x), x


@pytest.mark.parametrize("noise_std", [0.02, None])
def test_mri_beats_wavelets_and_has_honest_error_bars(noise_std):
    x, F = picture((64, 64)), SubsampledFourier(frequencies((64, 64), 0.3))
    y, basis = measured(F, x, 0.02), csep.operators.Wavelet((64, 64))
    found = reconstruct(F, y, x.shape, noise_std, real_signal=True)
    sparse = csep.fit(F @ basis, y, groups=basis.bands, real_signal=True, max_iter=4000, tol=0.01)
    assert psnr(found.mean, x) > psnr(basis(sparse.mean).view(64, 64), x) + 2
    error, std = (found.mean - x).abs(), found.variance.sqrt()
    assert 0.9 < (error < 1.96 * std).float().mean() < 0.995
    assert torch.corrcoef(torch.stack([error.flatten(), std.flatten()]))[0, 1] > 0.3
    assert float(found.noise_std) == pytest.approx(0.02, rel=0.15)


def test_a_hole_has_wide_error_bars():
    x, seen = picture((40, 40)), torch.ones(40, 40, dtype=torch.bool)
    seen[14:24, 16:26] = False
    y = (x + 0.01 * torch.randn_like(x)).where(seen, torch.nan)
    found = reconstruct((torch.clone, torch.clone), y, (40, 40), 0.01, mask=seen, tol=0.05)
    assert found.variance[~seen].mean() > 10 * found.variance[seen].mean()
    assert found.variance[~seen].mean() > 0.05 * (found.mean - x)[~seen].square().mean()


def test_every_form_of_f_gives_the_same_picture(small):
    F, y, x = small
    dense = F(torch.eye(x.numel())).T

    class Physics:
        def A(self, batch):
            assert batch.shape == (1, 1, 21, 26)
            return F(batch.flatten(1)).view(1, 1, 15, 20)

        def A_adjoint(self, batch):
            return F.adjoint(batch.flatten(1)).view(1, 1, 21, 26)

    expected = reconstruct(F, y, x.shape, 0.01).mean
    pair = (lambda z: dense.numpy() @ np.ravel(z), lambda z: (z @ dense).view(21, 26))
    for form, data in ((dense, y), (dense.to_sparse(), y), (pair, y), (Physics(), y.view(15, 20))):
        assert_close(reconstruct(form, data, x.shape, 0.01).mean, expected, 0.01)


def test_units_batches_and_pickles(small):
    F, y, x = small
    units, level = torch.tensor([[1.0], [1e-9], [1e7]]), torch.tensor([[0.0], [0.0], [3.0]])
    data = units * (y + level * F(torch.ones(x.numel())))
    found = pickle.loads(pickle.dumps(reconstruct(F, data, x.shape, 0.01 * units)))
    assert repr(found.status) == "[CONVERGED, CONVERGED, CONVERGED]"
    assert_close(found.mean / units[..., None] - level[..., None], found.mean[0], 0.01)
    assert_close(found.variance.sqrt() / units[..., None], found.variance[0].sqrt(), 0.01)
    assert reconstruct(F, data[:0], x.shape, 0.01).mean.shape == (0, 21, 26)


@pytest.mark.parametrize("last", [False, True])
def test_colour_and_integer_pixels(last):
    x = (255 * picture((32, 32), "astronaut")).to(torch.uint8)
    x = x if last else x.permute(2, 0, 1)
    seen = torch.rand(x.shape) < 0.5
    found = reconstruct((lambda z: z * seen,) * 2, x * seen, x.shape, 1.0, tol=0.05)
    grey = reconstruct(
        (torch.clone,) * 2,
        x.movedim(-last, 0),
        (32, 32),
        1.0,
        mask=seen.movedim(-last, 0),
        tol=0.05,
    )
    assert psnr(found.mean, x) > psnr(grey.mean.movedim(0, -last), x) + 2


def test_a_complex_picture():
    x = picture((32, 32)) * (1j * torch.linspace(1, 2, 32)).exp()
    seen = frequencies((32, 32))
    pair = (lambda z: fft2(z, norm="ortho") * seen, lambda k: ifft2(k * seen, norm="ortho"))
    y = pair[0](x) + 0.01 * torch.randn_like(x)
    found = reconstruct(pair, y, (32, 32), 0.01)
    assert found.mean.is_complex() and psnr(found.mean, x) > psnr(pair[1](y), x) + 1.5
    assert 0.4 < found.variance.mean() / (found.mean - x).abs().square().mean() < 2.5


@pytest.mark.parametrize("shape", [(1, 40), (3, 2), (7, 1)])
@pytest.mark.parametrize("value", [0.0, 5.0, "ramp"])
@pytest.mark.parametrize("noise_std", [0.0, None])
def test_thin_and_flat_pictures(shape, value, noise_std):
    x = torch.linspace(0, 1, shape[0] * shape[1]).view(shape)
    x = x if value == "ramp" else torch.full(shape, value)
    found = reconstruct((torch.clone,) * 2, x, shape, noise_std)
    assert_close(found.mean, x, 0.05)
    assert found.variance.isfinite().all()


def test_a_noise_that_looks_like_texture_is_called_a_guess(small):
    F, y, x = small
    with pytest.warns(UserWarning, match="only a guess"):
        found = reconstruct(F, y, x.shape)
    assert psnr(found.mean, x) > psnr(reconstruct(F, y, x.shape, 0.01).mean, x) - 1.5


def test_a_classical_denoiser():
    x, F = picture((48, 48)), RandomHartley(1000, 48 * 48)
    found = reconstruct(
        F,
        measured(F, 100 * x, 1.0),
        x.shape,
        1.0,
        denoiser=lambda z, std: denoise_tv_chambolle(z.numpy(), weight=std, eps=1e-6),
    )
    assert psnr(found.mean / 100, x) > 28


class Wiener(nn.Module):
    """The posterior mean under independent standard Normal pixels."""

    def forward(self, x, std):
        assert x.shape == (1, 1, 21, 26)
        return x / (1 + std**2)


def test_a_linear_denoiser_gives_ridge_regression_and_its_gradient(small):
    F, y = small[0], (measured(small[0], torch.randn(21, 26), 0.5)).requires_grad_()
    mean = reconstruct(F, y, (21, 26), 0.5, denoiser=Wiener(), tol=1e-4).mean.flatten()
    exact, weight = F.adjoint(y) / 1.25, torch.randn(21 * 26)
    assert_close(mean, exact, 0.01)
    assert_close(*(torch.autograd.grad(z @ weight, y)[0] for z in (mean, exact)), 0.05)


def test_the_gradient_is_near_finite_differences():
    x, F = picture((48, 48)).double(), RandomHartley(1400, 48 * 48)
    y, direction = measured(F, x, 0.03).requires_grad_(), 0.003 * torch.randn(1400).double()
    options = {"shape": x.shape, "noise_std": 0.03, "tol": 1e-3}
    with torch.no_grad():
        change = (
            torch.sub(*(reconstruct(F, y + k * direction, **options).mean for k in (1, -1))) / 2
        )
    weight = F.adjoint(direction).view(48, 48)
    (reconstruct(F, y, **options).mean * weight).sum().backward()
    assert float(y.grad @ direction / (change * weight).sum()) == pytest.approx(1, abs=0.15)


def test_the_monitor_the_bar_and_a_short_budget(small, tmp_path, capsys):
    F, y, x = small
    with csep.TensorBoardMonitor(tmp_path) as monitor, pytest.warns(csep.ConvergenceWarning):
        found = reconstruct(F, y, x.shape, max_iter=3, callback=monitor, progress=True)
    log = EventAccumulator(str(tmp_path)).Reload()
    assert not found.converged and "3 sweeps" in capsys.readouterr().err
    assert len(log.Scalars("ep/residual")) == len(log.Scalars("ep/noise_std")) == 3
    assert [log.Images(f"ep_call/{name}")[0].width for name in ("picture", "error")] == [26, 26]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (20, 26)}, "one column for each pixel"),
        ({"shape": (546,)}, "shape must be"),
        ({"F": (torch.clone, torch.clone)}, r"maps a picture of shape \(21, 26\)"),
        ({"F": (torch.clone, lambda z: 2 * z), "y": torch.rand(21, 26)}, "adjoint is 2 times"),
        ({"F": (torch.clone, lambda z: z[1:]), "y": torch.rand(21, 26)}, "adjoint must return"),
        ({"denoiser": lambda z, std: z[1:]}, "denoiser must return"),
        ({"y": torch.full((300,), torch.nan)}, "y must be finite"),
    ],
)
def test_misuse_is_named(small, change, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(**{"F": small[0], "y": small[1], "shape": (21, 26)} | change)


@pytest.mark.parametrize("kind", ["Inpainting", "BlurFFT", "MRI", "Tomography", "Downsampling"])
def test_the_physics_of_deepinv(kind):
    physics = pytest.importorskip("deepinv").physics
    x, kernel = picture((32, 32))[None], torch.ones(1, 1, 3, 3) / 9
    x = torch.cat([x, 0 * x]) if kind == "MRI" else x
    F = {
        "Inpainting": lambda: physics.Inpainting(x.shape, mask=0.6),
        "BlurFFT": lambda: physics.BlurFFT(x.shape, filter=kernel),
        "MRI": lambda: physics.MRI(mask=torch.fft.fftshift(frequencies((32, 32))).float()),
        "Tomography": lambda: physics.Tomography(20, 32, normalize=True),
        "Downsampling": lambda: physics.Downsampling(x.shape, filter="gaussian", factor=2),
    }[kind]()
    y = F.A(torch.stack([x, x.mT]))
    found = reconstruct(F, y + 0.003 * torch.randn_like(y), x.shape, 0.003)
    assert found.mean.shape == (2, *x.shape) and psnr(found.mean[1], x.mT) > 23
