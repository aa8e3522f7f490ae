"""Implicit gradients against finite differences and closed forms."""

import pytest
import torch

import torch_csep as csep
from torch_csep import Status, problems
from torch_csep.ep.gradients import fixed_point
from torch_csep.ep.linalg import batch

from ..oracles import assert_close, double

TIGHT = {"tol": 1e-12, "max_iter": 3000}


def outputs(post):
    return post.mean, post.variance, post.inclusion, post.free_energy


def gradcheck(function, *inputs):
    leaves = [
        (x if isinstance(x, torch.Tensor) else double(x)).clone().requires_grad_() for x in inputs
    ]
    assert torch.autograd.gradcheck(function, leaves, atol=1e-6, rtol=1e-4, fast_mode=True)


def solver(family=csep.SpikeAndSlab, status=Status.CONVERGED, **options):
    def function(F, y, noise_std, *parameters):
        post = csep.solve(F, y, family(*parameters), noise_std, **TIGHT, **options)
        assert (post.status == status).all()
        return outputs(post)

    return function


@pytest.mark.parametrize("method", ["auto", "full", "tied"])
@pytest.mark.parametrize(
    ("m", "n", "kind"),
    [(10, 16, "iid"), (10, 16, "correlated"), (10, 16, "dct"), (8, 8, "iid"), (14, 6, "iid")],
)
def test_every_input_and_output(m, n, kind, method):
    F, y, _ = problems.draw(m, n, 0.2, 0.2, kind, batch=2, seed=4)
    gradcheck(solver(method=method), F, y, 0.2, torch.linspace(0.1, 0.3, n).double(), 1.2, 0.1)


@pytest.mark.parametrize("method", ["auto", "tied"])
@pytest.mark.parametrize("noise_shape", [(2, 1), (10,), (2, 10)])
@pytest.mark.parametrize("shared", [True, False])
def test_batched_matrices_and_uneven_noise(shared, noise_shape, method):
    F, y, _ = problems.draw(10, 16, 0.2, 0.2, batch=2, shared=shared, seed=4)
    gradcheck(
        solver(method=method), F, y, 0.2 + 0.1 * torch.rand(noise_shape).double(), [[0.2], [0.3]]
    )


@pytest.mark.parametrize("method", ["auto", "tied"])
@pytest.mark.parametrize("m", [10, 20])
def test_complex(m, method):
    F, y = (
        torch.randn(m, 16, dtype=torch.complex128) / 3,
        torch.randn(2, m, dtype=torch.complex128) / 2,
    )
    gradcheck(solver(method=method), F, y, 0.4, 0.2, 1.0, torch.tensor(0.1 + 0.2j, dtype=F.dtype))
    gradcheck(solver(method=method, real_signal=True), F, y, 0.6, 0.2)


@pytest.mark.parametrize("method", ["auto", "tied"])
def test_other_slabs(method):
    F, _, w = problems.draw(10, 16, 0.2, batch=2, seed=4)
    y = w.abs() @ F.T
    gradcheck(solver(csep.NonNegativeSpikeAndSlab, method=method), F, y, 0.2, 0.2, 1.0, 0.1)
    gradcheck(
        solver(csep.MixtureSpikeAndSlab, method=method), F, y, 0.2, 0.2, [0.5, 2.0], [0.6, 0.4]
    )


@pytest.mark.parametrize("method", ["auto", "tied"])
def test_a_zero_column_beside_even_ones(method):
    F, y, _ = problems.draw(30, 5, 0.4, 0.2, batch=2)
    F = torch.cat([F / F.norm(dim=0), 0 * F[:, :1]], 1)
    function = solver(method=method)
    gradcheck(lambda *inputs: function(F, *inputs), y, 0.2, 0.2)


def test_repeated_rows_and_a_zero_column():
    F, y, _ = problems.draw(10, 16, 0.2, 0.2, batch=2, seed=4)
    F[0], F[:, 0] = F[1], 0
    gradcheck(solver(), F, y, 0.2, 0.2)


@pytest.mark.parametrize("method", ["auto", "tied"])
def test_noiseless_without_a_sparse_solution(method):
    F, y, _ = problems.draw(6, 16, 1.0, batch=2, seed=4)
    function = solver(method=method)
    gradcheck(lambda F, y, *prior: function(F, y, 0.0, *prior), F, y, 0.8, 1.0)


def test_chunks_and_the_wide_matrix_route_agree(monkeypatch):
    F, _, _ = problems.draw(10, 16, 0.2, batch=(2, 1), shared=False)
    y = 0.3 * torch.randn(3, 10, dtype=torch.float64)
    inputs = [x.requires_grad_() for x in (F, y, double([[0.3], [0.4], [0.5]]), double(0.2))]

    def grads():
        return torch.autograd.grad(sum(x.square().sum() for x in solver()(*inputs)), inputs)

    expected = grads()
    monkeypatch.setattr(batch, "CHUNK_ELEMENTS", 600)
    monkeypatch.setattr(fixed_point, "MOST_COUPLING_ELEMENTS", 0)
    for ours, theirs in zip(grads(), expected, strict=True):
        assert_close(ours, theirs, 1e-8)


@pytest.mark.parametrize("method", ["auto", "full", "tied"])
@pytest.mark.parametrize("phase", [1.0, 0.6 + 0.8j])
def test_exact_has_the_derivative_of_least_squares(clean, phase, method):
    F, w = (clean.F * phase).requires_grad_(), clean.w[0]
    y, rho, scale = (
        (F @ w.to(F.dtype)).detach().requires_grad_(),
        *(double(x).requires_grad_() for x in (0.1, 1.5)),
    )
    post = csep.solve(F, y, csep.SpikeAndSlab(rho, scale), method=method)
    assert post.status == Status.EXACT
    columns, half = F[:, w != 0], 1.0 if F.is_complex() else 0.5
    values = torch.linalg.pinv(columns) @ y
    free_energy = (
        -4 * rho.log()
        - 36 * (1 - rho).log()
        + half
        * (
            (values.abs() ** 2 / scale**2 + scale.log() * 2).sum()
            + torch.linalg.slogdet(columns.mH @ columns)[1]
        )
    )
    weights, inputs = torch.randn(40, dtype=F.dtype), (F, y, rho, scale)
    ours = torch.autograd.grad((post.mean * weights).real.sum() + post.free_energy, inputs)
    theirs = torch.autograd.grad((values * weights[w != 0]).real.sum() + free_energy, inputs)
    for a, b in zip(ours, theirs, strict=True):
        assert_close(a, b, 1e-9)


def test_settled_has_the_derivative_with_variances_held():
    F, _, w = problems.draw(16, 32, 0.1, batch=8)
    for j in range(1, 32):
        F[:, j] = 0.95 * F[:, j - 1] + 0.3 * F[:, j]
    y = (w @ F.T + 0.05 * torch.randn(8, 16)).requires_grad_()
    post = csep.solve(F, y, csep.SpikeAndSlab(0.1), 0.05, tol=1e-10, max_iter=5000)
    b = int((post.status == Status.SETTLED).nonzero()[0])
    # With the cavity variances s fixed, the means solve m = g(m + s F'(y - F m) / noise_var).
    s = post._internals.cavity.var[b].detach()
    gain = post.variance[b].detach() / s
    pull = (gain * s)[:, None] * F.T / 0.05**2
    jacobian = torch.linalg.solve(torch.diag(1 - gain) + pull @ F, pull)
    weights = torch.randn(32, dtype=torch.float64)
    assert_close(torch.autograd.grad(post.mean[b] @ weights, y)[0][b], weights @ jacobian, 1e-5)


@pytest.mark.parametrize("method", ["auto", "full", "tied"])
def test_unconverged_gradients_are_finite(noisy, method):
    inputs = [x.requires_grad_() for x in (noisy.F, noisy.y, double(0.1), double(0.1))]
    with pytest.warns(csep.ConvergenceWarning):
        post = csep.solve(
            *inputs[:2], csep.SpikeAndSlab(inputs[2]), inputs[3], method=method, max_iter=3
        )
    grads = torch.autograd.grad(sum(x.sum() for x in outputs(post)), inputs)
    assert all(g.isfinite().all() and g.any() for g in grads)


@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "tied"])
def test_a_matrix_of_zeros_has_the_gradient_of_pure_noise(method):
    F, y = torch.zeros(5, 10, dtype=torch.float64), torch.randn(5, dtype=torch.float64)
    F.requires_grad_(), y.requires_grad_()
    csep.solve(F, y, csep.SpikeAndSlab(0.1), 0.5, method=method).free_energy.backward()
    assert_close(y.grad, y.detach() / 0.25)
    assert_close(F.grad, torch.zeros_like(F))


def test_gradients_are_finite_when_the_cavities_have_no_width():
    F, y, _ = problems.draw(4, 4, 1.0)
    y = torch.stack([y, 0 * y]).requires_grad_()
    post = csep.solve(F, y, csep.NonNegativeSpikeAndSlab(0.5), method="tied", max_iter=3)
    assert torch.autograd.grad(post.mean.sum(), y)[0].isfinite().all()


def test_gradients_reach_an_upstream_network_through_the_marginals(noisy):
    def function(weight):
        prior = csep.SpikeAndSlab(logits=noisy.y @ weight - 2)
        marginals = csep.solve(noisy.F, noisy.y, prior, 0.1, **TIGHT).marginals
        return marginals.logits, marginals.loc, marginals.scale

    gradcheck(function, 0.1 * torch.randn(20, 40, dtype=torch.float64))


def test_the_graph_does_not_grow_with_the_sweeps(noisy):
    def saved(**options):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            post = csep.solve(
                noisy.F.requires_grad_(), noisy.y, csep.SpikeAndSlab(0.1), 0.1, **options
            )
            post.mean.sum().backward()
        return sum(sizes), post.iterations.min()

    (few, short), (many, long) = saved(), saved(damping=0.9)
    assert long > 3 * short and many == few
