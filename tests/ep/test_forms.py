"""Every Gaussian form against dense algebra, and so against each other."""

import pytest
import torch

import torch_csep as csep
from torch_csep._input.flatten import Inputs
from torch_csep.ep import Cache, Normals
from torch_csep.ep.gaussian.full import CovarianceForm
from torch_csep.ep.gaussian.linearised import LinearisedForm
from torch_csep.ep.gaussian.subset import SubsetForm
from torch_csep.ep.linalg.batch import Stack
from torch_csep.ep.linalg.krylov import gmres
from torch_csep.ep.linalg.triangles import cholesky, inverse_cholesky, lower_gram, lower_times

from ..oracles import assert_close, gaussian_posterior

DTYPES = [torch.float64, torch.complex128]


def setup(m, n, noise_std, dtype=torch.float64, batch=()):
    F = torch.randn(*batch, m, n, dtype=dtype) * torch.logspace(-0.5, 0.5, n)
    y = torch.randn(3, m, dtype=dtype)
    task = Inputs(F, y, "auto", False).task(csep.SpikeAndSlab(0.1), noise_std, None, False)
    sites = Normals(torch.randn(3, n, dtype=dtype), torch.rand(3, n, dtype=torch.float64) + 0.05)
    return (
        F.expand(3, m, n),
        y,
        sites,
        Cache().prepared(task, "auto").system(task, tied=False),
        task.noise_std**2,
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize(("m", "noise_std"), [(6, 0.0), (9, 0.0), (6, 0.3), (10, 0.3), (15, 0.3)])
def test_the_full_form_gives_the_dense_posterior(m, noise_std, batch, dtype):
    F, y, sites, system, noise_var = setup(m, 10, noise_std, dtype, batch)
    response = CovarianceForm(system).respond(sites, noise_var)
    for b in range(3):
        a, d = sites.mean[b], sites.var[b]
        mean, covariance, log_evidence = gaussian_posterior(F[b], y[b], a, d, noise_std**2)
        assert_close(a + d * response.score[b], mean, 1e-8)
        assert_close(response.cavity_var[b], 1 / (1 / covariance.diagonal().real - 1 / d), 1e-8)
        assert_close(response.log_evidence[b], log_evidence, 1e-8)


def test_the_form_of_a_subset_keeps_its_digits_in_single_precision():
    F, y, _ = csep.problems.draw(20, 8, 0.5, 0.03)
    F, y, a = F / F.norm(dim=0), y / 0.03, torch.randn(8).double()
    d = torch.logspace(-6, 3.5, 8).double()
    gram, overlap, energy = (x[None].float() for x in (F.T @ F, F.T @ y, y @ y[:, None]))
    gram, count = Stack.of(gram, torch.zeros(1).long()), torch.full((1, 1), 20.0)
    form = SubsetForm(gram, overlap, torch.ones(1, 8), energy, count, 1e-4)
    response = form.respond(Normals(a[None].float(), d[None].float()), torch.ones(1, 1))
    C = (F * d) @ F.T + torch.eye(20)
    precision = (F * torch.linalg.solve(C, F)).sum(0)
    assert_close(response.cavity_var[0] / (1 / precision - d), 1.0, 1e-3)
    assert_close(response.score[0] / (F.T @ torch.linalg.solve(C, y - F @ a)), 1.0, 1e-2)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_expansion_errs_only_at_second_order(dtype):
    _, _, sites, system, noise_var = setup(6, 10, 0.3, dtype)
    form = CovarianceForm(system)
    expansion = LinearisedForm.of(sites, *form.respond_with_projection(sites, noise_var))
    step = 1e-5
    moved = Normals(
        sites.mean + step * torch.randn_like(sites.mean),
        sites.var + step * torch.randn_like(sites.var),
    )
    for name in ("score", "cavity_var", "log_evidence"):
        near, exact, base = (
            getattr(f.respond(x, noise_var), name)
            for f, x in [(expansion, moved), (form, moved), (form, sites)]
        )
        assert (near - exact).norm() < 1e-3 * (base - exact).norm()


@pytest.mark.parametrize("dtype", DTYPES)
def test_inverse_cholesky_by_halves(dtype):
    root = torch.randn(8, 101, 150, dtype=dtype)
    inverse = inverse_cholesky(root @ root.mH)
    assert_close(inverse.mH @ inverse, torch.linalg.inv(root @ root.mH), 1e-10)


def test_only_failing_members_get_jitter():
    good, singular = torch.eye(2).double() * 3, torch.ones(2, 2).double()
    factor = cholesky(torch.stack([good, singular, -good]))
    assert torch.equal(factor[0], torch.linalg.cholesky(good))
    assert_close(factor[1] @ factor[1].T, singular, 1e-12)
    assert factor[2].isnan().all()


def test_gmres_solves_where_plain_iteration_diverges():
    jacobian = torch.randn(3, 12, 12, dtype=torch.float64)
    rhs = torch.randn(3, 12, dtype=torch.float64) * torch.tensor([[1e-30], [0.0], [1e9]]).double()
    x, _ = gmres(lambda v: v - (jacobian @ v[..., None])[..., 0], rhs, 1e-12, 12, 3)
    expected = torch.linalg.solve(torch.eye(12) - jacobian, rhs)
    torch.testing.assert_close(x, expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [1, 128, 300])
@pytest.mark.parametrize("matrices", [1, 3])
def test_products_by_strips(size, matrices, dtype):
    left, right = torch.randn(3, size, 7, dtype=dtype), torch.randn(matrices, size, 7, dtype=dtype)
    assert_close(lower_gram(left, right).tril(), (left @ right.mH).tril())
    triangle = torch.randn(3, size, size, dtype=dtype).tril()
    assert_close(lower_times(triangle, right), triangle @ right)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_large_factorisation_reads_only_the_lower_triangle(dtype):
    rows = torch.randn(2, 300, 600, dtype=dtype)
    above = rows.new_full((300, 300), torch.nan).triu(1)
    root = inverse_cholesky(lower_gram(rows, rows) + above)
    assert_close(root @ rows @ (root @ rows).mH, torch.eye(300, dtype=dtype).expand(2, -1, -1))
