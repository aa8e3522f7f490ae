"""Drawn combinations of all options, and what must not change an answer."""

import pickle
import re
from dataclasses import dataclass
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_csep as csep
from torch_csep import problems
from torch_csep.likelihoods import Clipped, Outliers, Quantized, Sign

pytestmark = pytest.mark.filterwarnings("ignore")
M, N, BATCH = 24, 20, 3
LIKELIHOODS = {
    None: None,
    "sign": Sign(),
    "clipped": Clipped(-0.6, 0.6),
    "quantized": Quantized(torch.linspace(-1, 1, 9)),
    "outliers": Outliers(0.05, 2.0),
}
PRIORS = {
    "gaussian": lambda c: csep.SpikeAndSlab(0.15, c),
    "nonnegative": lambda c: csep.NonNegativeSpikeAndSlab(0.15, c),
    "mixture": lambda c: csep.MixtureSpikeAndSlab(0.15, [0.5 * c, 1.5 * c]),
}
REFUSALS = re.compile(r'method="gibbs" (needs|does not work with|has no gradients)')


@dataclass(frozen=True)
class Case:
    seed: int
    learn: bool
    likelihood: str | None
    mask: str | None
    joint: bool
    shared: bool
    slab: str
    method: str
    dtype: torch.dtype
    noise: str
    operator: bool

    def data(self):
        torch.manual_seed(self.seed)
        F, support = problems.matrix(M, N, seed=self.seed), torch.arange(N) % 7 == self.seed % 7
        w = (0.5 + torch.rand(BATCH, N, dtype=F.dtype)) * support
        y = w @ F.T + (self.noise != "none") * 0.05 * torch.randn(BATCH, M)
        y = LIKELIHOODS[self.likelihood].sample(y) if self.likelihood else y
        shape = {None: None, "shared": (M,), "own": (BATCH, M)}[self.mask]
        return F.to(self.dtype), y.to(self.dtype), shape and torch.rand(shape) > 0.2

    def run(self, F, y, mask, unit=1.0):
        noise = {"none": 0.0, "one": 0.05, "each": torch.full((M,), 0.05), "learned": 0.05}
        noise_std = unit * noise[self.noise]
        if self.operator:
            F = as_operator(F)
        options = {"mask": mask, "likelihood": LIKELIHOODS[self.likelihood], "joint": self.joint}
        options |= {"method": self.method} | ({"draws": 4} if self.method == "gibbs" else {})
        if not self.learn:
            return csep.solve(F, y, PRIORS[self.slab](unit), noise_std, **options)
        noise_std = None if self.noise == "learned" else noise_std
        options |= {"slab": self.slab, "shared": self.shared, "max_iter": 300}
        return csep.fit(F, y, noise_std=noise_std, **options)


def as_operator(F):
    return csep.Operator(partial(times, F.T), partial(times, F), F.shape)


def times(matrix, x):
    return x @ matrix


def cases(**fixed):
    choices = {
        "likelihood": [None, *LIKELIHOODS],
        "mask": [None, "shared", "own"],
        "slab": list(PRIORS),
        "method": ["auto", "full", "tied", "gibbs"],
        "dtype": [torch.float32, torch.float64],
        "noise": ["none", "one", "each", "learned"],
    } | {name: [False, True] for name in ("learn", "joint", "shared", "operator")}
    drawn = {name: st.sampled_from(x) for name, x in (choices | fixed).items()}
    return st.builds(Case, seed=st.integers(0, 99), **drawn)


@settings(max_examples=60)
@given(cases())
def test_any_combination_gives_finite_results_or_a_refusal(case):
    F, y, mask = case.data()
    y.requires_grad_(case.method != "gibbs" and case.likelihood in (None, "clipped", "outliers"))
    try:
        post = case.run(F, y, mask)
    except ValueError as error:
        assert REFUSALS.search(str(error))
        return
    loaded = pickle.loads(pickle.dumps(post))
    assert torch.equal(loaded.mean, post.mean) and loaded.route == post.route != ()
    results = [post.mean, post.variance, post.inclusion, loaded.sample((2,)), *post.predict(F)]
    if y.requires_grad:
        results += torch.autograd.grad(post.mean.sum() + post.variance.sum(), y)
    assert all(x.isfinite().all() for x in results)


STEADY = {"method": ["auto", "full", "tied"], "dtype": [torch.float64], "noise": ["one", "each"]}


def assert_same(a, b, expected):
    done = a.converged & b.converged
    assert ((b.mean - expected)[done].abs() < 0.02).all()


@pytest.mark.slow
@settings(max_examples=12)
@given(cases(**STEADY | {"noise": ["one", "learned"]}, mask=["shared", "own"]))
def test_what_a_mask_hides_changes_nothing(case):
    F, y, mask = case.data()
    first, second = (case.run(F, y.where(mask, x), mask) for x in (torch.nan, 1e20))
    assert torch.equal(first.mean, second.mean)


@pytest.mark.slow
@settings(max_examples=12)
@given(cases(**STEADY, joint=[False], shared=[False], mask=[None, "shared"]))
def test_neighbours_change_nothing(case):
    F, y, mask = case.data()
    together, alone = case.run(F, y, mask), case.run(F, y[:1], mask)
    assert together.status[0] == alone.status[0]
    assert not alone.converged[0] or (together.mean[0] - alone.mean[0]).abs().max() < 0.02


@pytest.mark.slow
@settings(max_examples=12)
@given(cases(**STEADY, mask=[None], operator=[False]))
def test_the_order_of_rows_and_columns_changes_nothing(case):
    (F, y, _), rows, columns = case.data(), torch.randperm(M), torch.randperm(N)
    first = case.run(F, y, None)
    assert_same(first, case.run(F[rows][:, columns], y[:, rows], None), first.mean[:, columns])


@settings(max_examples=12)
@given(cases(**STEADY, likelihood=[None]), st.sampled_from([1e-6, 1e6]))
def test_units_change_nothing(case, unit):
    F, y, mask = case.data()
    first, second = case.run(F, y, mask), case.run(F, unit * y, mask, unit)
    done = first.converged & second.converged
    assert ((second.mean / unit - first.mean)[done].abs() < 0.02).all()
