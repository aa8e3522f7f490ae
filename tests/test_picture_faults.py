"""Pictures under operators that hide a part of them, and under an unknown noise."""

import pytest
import torch

from torch_csep import ConvergenceWarning
from torch_csep.imaging import reconstruct
from torch_csep.operators import SubsampledFourier

from .test_imaging import picture, psnr

SAME = torch.clone, torch.clone


@pytest.mark.parametrize(
    ("name", "noise_std"), [("camera", 0.1), ("camera", 0.02), ("coins", 0.05)]
)
def test_denoising_at_an_unknown_level(name, noise_std):
    x = picture((64, 64), name)
    y = x + noise_std * torch.randn_like(x)
    told, learned = (reconstruct(SAME, y, x.shape, level) for level in (noise_std, None))
    assert abs(learned.noise_std / noise_std - 1) < 0.25
    assert psnr(learned.mean, x) > psnr(told.mean, x) - 0.6


def test_a_texture_that_looks_like_noise_gets_a_warning():
    x = picture((48, 48), "grass")
    with pytest.warns(UserWarning, match="does not tell the noise"):
        reconstruct(SAME, x + 0.05 * torch.randn_like(x), x.shape)


@pytest.mark.parametrize(
    ("name", "noise_std"), [("coins", 0.001), ("camera", 0.01), ("shepp_logan_phantom", 0.01)]
)
def test_super_resolution_converges_and_beats_interpolation(name, noise_std):
    def enlarged(y):
        return y.repeat_interleave(2, 0).repeat_interleave(2, 1)

    x = picture((64, 80), name)
    F = lambda x: x.view(32, 2, 40, 2).mean((1, 3)), lambda y: enlarged(y) / 4
    y = F[0](x) + noise_std * torch.randn(32, 40)
    found = reconstruct(F, y, x.shape, noise_std)
    assert found.converged and psnr(found.mean, x) > psnr(enlarged(y), x) + 2


def test_the_noise_of_a_picture_with_no_flat_patch_is_called_a_guess():
    x = picture((20, 40))
    with pytest.warns(UserWarning, match="does not tell the noise"):
        found = reconstruct(SAME, x + 0.001 * torch.randn_like(x), x.shape)
    assert 0.001 < found.noise_std < 0.05


def test_the_noise_under_downsampling_is_called_a_guess():
    x = picture((24, 48), "text")
    F = (
        lambda x: x.view(12, 2, 24, 2).mean((1, 3)),
        lambda y: y.repeat_interleave(2, 0).repeat_interleave(2, 1) / 4,
    )
    with pytest.warns(UserWarning, match="does not tell the noise"):
        reconstruct(F, F[0](x) + 0.003 * torch.randn(12, 24), x.shape)


def test_a_run_that_diverges_returns_its_best_sweep():
    x, kept, calls = picture((32, 32)), torch.rand(32, 32) < 0.5, []
    F, y = (lambda x: x * kept,) * 2, kept * (x + 0.01 * torch.randn_like(x))

    def denoiser(z, noise_std):
        smooth = torch.nn.functional.avg_pool2d(z[None], 3, 1, 1, count_include_pad=False)[0]
        return smooth + 1e3 * (len(calls) >= 5)

    with pytest.warns(ConvergenceWarning):
        found = reconstruct(F, y, x.shape, 0.01, denoiser=denoiser, tol=1e-6, callback=calls.append)
    assert calls[-1].residual > 100 * min(sweep.residual for sweep in calls)
    assert not found.converged and psnr(found.mean, x) > psnr(y, x) + 8


@pytest.mark.parametrize("shares", [[1 / 3] * 3, [0.299, 0.587, 0.114]])
def test_colour_from_grey_is_no_worse_than_the_pseudo_inverse(shares):
    x, shares = picture((32, 32, 3), "astronaut"), torch.tensor(shares)
    y = x @ shares + 0.01 * torch.randn(32, 32)
    found = reconstruct((lambda x: x @ shares, lambda y: y[..., None] * shares), y, x.shape, 0.01)
    assert psnr(found.mean, x) > psnr(y[..., None] * shares / (shares @ shares), x) - 0.1
    assert ((found.mean - x).abs() < 2 * found.variance.sqrt()).float().mean() > 0.9


def test_an_unseen_mean_level_is_zero_in_either_precision():
    x, kept = picture((45, 39)), torch.rand(45, 39) < 0.5
    kept[0, 0] = False
    F = SubsampledFourier(kept)
    single, double = (
        reconstruct(F, F(x.flatten().to(dtype)), x.shape, 0.01, real_signal=True)
        for dtype in (torch.float32, torch.float64)
    )
    assert single.converged and single.mean.mean().abs() < 1e-3
    assert psnr(single.mean, double.mean) > 35


class Masks:
    """As deepinv's inpainting, which takes (B, C, H, W)."""

    def __init__(self, mask):
        self.mask = mask

    def A(self, x):
        assert x.shape[1:] == self.mask.shape[1:]
        return self.mask * x

    A_adjoint = A


def test_physics_gets_its_channels_first():
    x, F = picture((16, 20, 3), "astronaut"), Masks(torch.rand(1, 3, 16, 20) < 0.8)
    first = x.movedim(-1, 0)
    last, plain = (reconstruct(F, F.A(first[None]), z.shape, 0.02) for z in (x, first))
    assert last.mean.shape == (1, 16, 20, 3)
    assert psnr(last.mean.movedim(-1, 1), plain.mean) > 40


def test_a_batch_of_masks_is_refused_by_name():
    F = Masks(torch.rand(2, 1, 16, 20) < 0.8)
    with pytest.raises(ValueError, match="a batch of 2, as a batch of masks"):
        reconstruct(F, F.A(torch.rand(2, 1, 16, 20)), (1, 16, 20), 0.02)
