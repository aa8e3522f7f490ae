"""Masks, small problems, loose tolerances and own matrices stay on cheap routes, and stay right."""

import math
import warnings

import pytest
import torch

import torch_csep as csep
from torch_csep import problems
from torch_csep.problems import nmse_db

from ..matrices import gabor_atoms, measured
from ..oracles import assert_close, enumerate_supports

PRIOR = csep.SpikeAndSlab(0.1)


@pytest.fixture(params=["", "off"], ids=["kernels", "torch"])
def backend(request, monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", request.param)


def uneven(kind, F, rho, batch):
    """y, w, the noise and the mask."""
    noise = 0.05 * 10 ** (torch.rand(batch, len(F)) - 0.5) if "noise" in kind else 0.05
    mask = torch.rand(batch, len(F)) > 0.2 if "mask" in kind else None
    w = problems.signal(F.shape[1], rho, batch=batch)
    y = (w @ F.T + noise * torch.randn(batch, len(F))).float()
    return y if mask is None else y.masked_fill(~mask, torch.nan), w, noise, mask


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")  # full EP may oscillate
@pytest.mark.parametrize("kind", ["mask", "noise", "mask and noise"])
@pytest.mark.parametrize("matrix", ["random", "learned"])
def test_uneven_rows_share_one_factorisation(matrix, kind, backend, factorised):
    F, rho = (problems.matrix(96, 128), 0.1) if matrix == "random" else (gabor_atoms(128), 0.03)
    y, w, noise, mask = uneven(kind, F, rho, 24)
    post = csep.solve(F.float(), y, csep.SpikeAndSlab(rho), noise, mask=mask)
    assert (post.status != csep.Status.UNCONVERGED).all()
    assert factorised[0] == 1 and sum(factorised) <= (2 if matrix == "random" else 12)
    full = csep.solve(F.float(), y, csep.SpikeAndSlab(rho), noise, mask=mask, method="full")
    assert nmse_db(post.mean, w) < nmse_db(full.mean, w) + 0.8
    # Most of the variance is for rare wrong supports, and so few signals may have none.
    assert 1 / 4 < (post.mean - w).square().sum() / post.variance.sum() < 2.2
    assert (post.free_energy - full.free_energy).abs().median() < 1.5
    spread = post.sample((200,)).var(0).sum() / post.variance.sum()
    assert 0.8 < spread < 1.25


def test_one_open_signal_does_not_factorise_the_matrices_of_the_others(backend, factorised):
    F = gabor_atoms(128)
    y, _, _, mask = uneven("mask", F, 0.03, 12)
    y[5] = torch.randn(len(F))  # no few columns explain it
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        post = csep.solve(F.float(), y, csep.SpikeAndSlab(0.03), 0.05, mask=mask)
    assert any(step.startswith("full") for step in post.route) and max(factorised) <= 3


def test_gradients_under_masks_agree_with_those_of_full_ep():
    F = problems.matrix(96, 128)
    y, w, _, mask = uneven("mask", F, 0.1, 8)

    def gradients(**options):
        leaves = F.float().requires_grad_(), y.nan_to_num().requires_grad_()
        post = csep.solve(*leaves, PRIOR, 0.05, mask=mask, **options)
        return torch.autograd.grad((post.mean - w).square().sum(), leaves)

    for cheap, full in zip(gradients(), gradients(method="full"), strict=True):
        assert torch.cosine_similarity(cheap.flatten(), full.flatten(), 0) > 0.9
        assert 0.8 < cheap.norm() / full.norm() < 1.2
    assert not gradients()[1][~mask].any()


def test_a_coordinate_whose_only_row_is_masked_keeps_its_prior(backend):
    w = problems.signal(64, 0.1, batch=6).float()
    mask = torch.rand(6, 64) > 0.2
    post = csep.solve(torch.eye(64), w + 0.05 * torch.randn(6, 64), PRIOR, 0.05, mask=mask)
    assert_close(post.variance[~mask], torch.full_like(post.variance[~mask], 0.1), 1e-3)


def test_a_gap_in_a_smooth_basis_is_not_taken_for_a_random_mask():
    steps = torch.arange(128.0)
    F = (math.pi / 128 * (steps[:, None] + 0.5) * (steps + 0.5)).cos() / 8
    y = measured(F.double(), 0.05, 0.05, 4)[0].float()
    gap = (steps - torch.tensor([20, 50, 80, 110])[:, None]).abs() > 20
    for mask, alike in ((gap, True), (torch.rand(4, 128) > 0.3, False)):
        route = csep.solve(F, y, csep.SpikeAndSlab(0.05), 0.05, mask=mask).route
        assert any(step.startswith("set") for step in route) == alike


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_small_problem_comes_close_to_enumeration(dtype, backend):
    F, y, _ = problems.draw(8, 12, 0.15, 0.1, batch=40)
    post = csep.solve(F.to(dtype), y.to(dtype), csep.SpikeAndSlab(0.15), 0.1)
    exact = torch.stack([enumerate_supports(F, x, 0.15, 0.1)[0] for x in y])
    assert post.route[0].startswith("full")
    assert ((post.mean - exact).square().sum(-1) / post.variance.sum(-1)).median() < 0.02


@pytest.mark.parametrize("tol", [0.01, 0.1, 0.9])
def test_a_loose_tolerance_costs_no_more_than_the_default(tol):
    F, y, w = (x.float() for x in problems.draw(64, 128, 0.1, 0.05, batch=32))
    plain, loose = (csep.solve(F, y, PRIOR, 0.05, tol=x) for x in (None, tol))
    assert loose.route == plain.route and (loose.residual <= tol).all()
    assert loose.iterations.sum() <= plain.iterations.sum() * (1.5 if tol < 0.03 else 1)
    assert nmse_db(loose.mean, w) < nmse_db(plain.mean, w) + 1


def test_one_uneven_matrix_leaves_the_others_as_they_are(backend):
    F = torch.stack([problems.matrix(128, 256, seed=k) for k in range(3)])
    F[1] = problems.matrix(128, 256, "correlated")
    y = (F @ problems.signal(256, 0.1, batch=3)[..., None])[..., 0] + 0.02 * torch.randn(3, 128)
    together = csep.solve(F, y, PRIOR, 0.02, method="tied", tol=1e-7)
    for k in range(3):
        alone = csep.solve(F[k], y[k], PRIOR, 0.02, method="tied", tol=1e-7)
        assert_close(together.mean[k], alone.mean, 1e-5)
        assert_close(together.free_energy[k], alone.free_energy, 1e-5)


@pytest.mark.parametrize("matrix", ["random", "learned"])
def test_a_density_that_need_not_be_smooth_is_near_the_smooth_one(matrix, backend):
    F, rho = (problems.matrix(64, 128), 0.1) if matrix == "random" else (gabor_atoms(128), 0.03)
    y = measured(F, rho, 0.05, 32)[0].float()

    def density(smooth):
        share = torch.tensor(rho / 2, requires_grad=True)
        model = csep.SparseLinearModel(F.float(), csep.SpikeAndSlab(share), 0.05, smooth=smooth)
        values = model.log_prob(y)
        return values.detach(), torch.autograd.grad(values.sum(), share)[0], model.posterior(y)

    (rough, rough_slope, post), (smooth, slope, _) = density(False), density(True)
    assert post.route == csep.solve(F.float(), y, csep.SpikeAndSlab(rho / 2), 0.05).route
    assert (rough - smooth).abs().median() < 0.5 and (rough - smooth).max() < 20
    assert abs(rough_slope / slope - 1) < 0.15


def test_fit_finds_a_target_in_the_weakest_directions_of_a_table():
    left, right = (torch.linalg.qr(torch.randn(n, 30).double()).Q for n in (200, 30))
    F = left * torch.logspace(0, -5, 30).double() @ right.T
    y = left[:, :27] @ torch.randn(27).double() + 0.01 * torch.randn(200).double()
    assert csep.fit(F, y).noise_std < 0.1


def test_tied_sweeps_with_little_evidence_do_not_blur_the_answer():
    F = gabor_atoms(128)
    y, w = measured(F, 0.03, 0.05, 200)
    post = csep.solve(F.float(), y.float(), csep.SpikeAndSlab(0.03), 0.05)
    assert 0.6 < (post.mean - w).square().sum() / post.variance.sum() < 1.8


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
@pytest.mark.parametrize(
    ("seed", "given", "least"), [(0, (0.5, 0.1), 0.3), (0, (0.2, 0.08), 0.8), (1, (0.1, 0.03), 0.7)]
)
def test_the_gradients_of_many_tiny_signals_are_near_those_of_the_fixed_point(seed, given, least):
    """Under too little noise, some signals are nearly singular."""
    F, y, w = (x.float() for x in problems.draw(16, 32, 0.1, 0.05, batch=200, seed=seed))

    def gradients(tol):
        values = [torch.full((200, 1), x, requires_grad=True) for x in given]
        post = csep.solve(F, y, csep.SpikeAndSlab(values[0]), values[1], tol=tol)
        return torch.autograd.grad((post.mean - w).square().sum(), values)

    for cheap, tight in zip(gradients(None), gradients(1e-6), strict=True):
        assert torch.cosine_similarity(cheap, tight, 0) > 0.7
        assert least < cheap.sum() / tight.sum() < 1.25


def test_near_an_unstable_fixed_point_the_gradient_keeps_its_direction(backend):
    """The derivative of such a fixed point can have the opposite sign to that of the output."""
    F, y, w = (x.float() for x in problems.draw(96, 192, 0.15, 0.05, batch=400, seed=3))

    def loss(y):
        return (csep.solve(F, y, csep.SpikeAndSlab(0.15), 0.05).mean - w).square().sum(-1)

    leaf = y.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(leaf).sum(), leaf)
    length = gradient.norm(dim=-1, keepdim=True)
    step = 0.01 * gradient / length
    rise = loss(y + step) - loss(y - step)
    steepest = length[:, 0].topk(40).indices
    assert (rise[steepest] > 0).all()
    assert 0.7 < (rise / (0.02 * length[:, 0])).median() < 1.3


@pytest.mark.parametrize(("nonzeros", "needs_set"), [(4, True), (28, False)])
def test_on_correlated_columns_the_count_of_nonzeros_decides(nonzeros, needs_set, backend):
    """The prior expects few in both cases."""
    F, y, _ = problems.draw(128, 256, nonzeros / 256, 0.02, kind="correlated", batch=6)
    post = csep.solve(F, y, csep.SpikeAndSlab(0.04), 0.02)
    assert any(step.startswith("set") for step in post.route) == needs_set


def test_missing_rows_without_noise_need_no_singular_values(backend, monkeypatch):
    F, y, w = problems.draw(48, 80, 0.1, batch=5)
    monkeypatch.delattr(torch.linalg, "svd")
    post = csep.solve(F, y, PRIOR, mask=torch.rand(5, 48) > 0.2)
    assert (post.status == csep.Status.EXACT).all()
    assert_close(post.mean, w)


def test_the_backward_pass_under_masks_makes_no_copy_of_the_matrix_for_each_signal(backend):
    F, y, w = (x.float() for x in problems.draw(96, 192, 0.1, 0.05, batch=32))
    layer = csep.EPLayer(F, 0.1, 1.0, 0.05, learn="F")
    loss = (layer(y, mask=torch.rand(y.shape) > 0.2) - w).square().sum()
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.numel()) or x, lambda x: x
    ):
        loss.backward()
    assert max(sizes, default=0) <= F.numel() and layer.F.grad.isfinite().all()
