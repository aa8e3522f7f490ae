"""Channels that share a support, and the prior on a few values."""

import itertools
import pickle

import pytest
import torch

import torch_csep as csep
from torch_csep import problems
from torch_csep.ep.linalg import batch

from ..ep.test_gradients import TIGHT, gradcheck, outputs
from ..oracles import assert_close, double, log_density

PRIOR = csep.SpikeAndSlab(0.2)


def channels(m, n, noise, groups=2, count=3, coils=False):
    F = problems.matrix(m, n, batch=(count,) if coils else ())
    w = (problems.signal(n, 0.2, batch=(groups, 1)) != 0) * torch.randn(groups, count, n).double()
    return F, (F @ w[..., None])[..., 0] + noise * torch.randn(groups, count, m), w


@pytest.mark.parametrize("coils", [False, True])
def test_against_enumeration(coils):
    F, y, _ = channels(7, 9, 0.2, groups=6, coils=coils)
    gates = double(list(itertools.product([0, 1], repeat=9)))
    C = (F * gates[:, None, None]) @ F.mT + 0.04 * torch.eye(7)
    post = csep.solve(F, y, PRIOR, 0.2, joint=True)
    log_prior = torch.where(gates > 0, 0.2, 0.8).log().sum(-1)
    joint = torch.stack([log_density(x, C.expand(-1, 3, -1, -1))[0].sum(-1) for x in y]) + log_prior
    assert (post.inclusion[:, 0] - joint.softmax(-1) @ gates).abs().mean() < 0.02
    assert (post.free_energy.sum(-1) + joint.logsumexp(-1)).abs().median() < 0.1
    assert_close(post.inclusion, post.inclusion[:, :1])
    loaded = pickle.loads(pickle.dumps(post))
    assert_close(loaded.marginals.mean, post.mean)
    assert_close(loaded.predict(torch.eye(9))[1], post.variance)


@pytest.mark.parametrize("method", ["auto", "full", "tied"])
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_too_few_measurements_for_one_channel(method, noise):
    F, y, w = channels(36, 100, noise, count=4, coils=True)
    post = csep.solve(F, y, PRIOR, noise, joint=True, method=method)
    assert problems.nmse_db(post.mean, w) < (-25 if noise else -70)
    assert (post.iterations == post.iterations[:, :1]).all()


def test_chunks_keep_channels_together(monkeypatch):
    F, y, _ = channels(20, 30, 0.1, groups=5)
    mask, results = torch.rand(y.shape) > 0.1, []
    for size in (batch.CHUNK_ELEMENTS, 250):
        monkeypatch.setattr(batch, "CHUNK_ELEMENTS", size)
        leaf = y.clone().requires_grad_()
        mean = csep.solve(F, leaf, PRIOR, 0.1, joint=True, mask=mask).mean
        results.append((mean, *torch.autograd.grad(mean.square().sum(), leaf)))
    for a, b in zip(*results, strict=True):
        assert_close(a, b, 1e-4)


@pytest.mark.parametrize("method", ["full", "tied"])
@pytest.mark.parametrize("likelihood", [None, csep.likelihoods.Outliers(0.05, 1.0)])
def test_gradients(method, likelihood):
    F, y, _ = channels(8, 10, 0.3, count=2)

    def function(F, y, rho, scale, noise):
        options = {"joint": True, "method": method, "likelihood": likelihood} | TIGHT
        post = csep.solve(F, y, csep.SpikeAndSlab(rho, scale), noise, **options)
        assert post.converged.all()
        return outputs(post)

    gradcheck(function, F, y, 0.2, [[1.0], [1.3]], 0.3)


@pytest.mark.parametrize("shared", [False, True])
def test_fit_and_the_layer(shared):
    F, y, w = channels(36, 100, 0.02, count=4)
    units = 1.0 if shared else double([[1], [10], [0.1], [1]])
    post = csep.fit(F, y * units, joint=True, shared=shared)
    assert problems.nmse_db(post.mean / units, w) < -25
    assert_close(post.prior.rho, 0.2, 0.04)
    assert problems.nmse_db(csep.EPLayer(F, 0.2, 1.0, 0.02, joint=True)(y), w) < -25


def test_misuse_is_named():
    F, y, _ = channels(8, 10, 0.3, count=2)
    for message, arguments, options in [
        (r"\(..., C, M\)", (y[0, 0], PRIOR, 0.1), {}),
        ("rho must be the same", (y, csep.SpikeAndSlab([[0.1], [0.2]]), 0.1), {}),
        ("whether there is noise", (y, PRIOR, [[0.0], [0.2]]), {}),
        ("spike-and-slab", (y, csep.Discrete([0, 1]), 0.1), {}),
        ("gibbs.*joint", (y, PRIOR, 0.1), {"method": "gibbs"}),
    ]:
        with pytest.raises(ValueError, match=message):
            csep.solve(F, *arguments, joint=True, **options)


def test_discrete_against_enumeration():
    values, probs = double([-1, 0, 2]), double([0.2, 0.7, 0.1])
    prior, F = csep.Discrete(values, probs), problems.matrix(8, 6)
    y = csep.SparseLinearModel(F, prior, 0.4).sample((10,))
    every = torch.tensor(list(itertools.product(range(3), repeat=6)))
    w = values[every]
    joint = torch.distributions.Normal(w @ F.T, 0.4).log_prob(y[:, None]).sum(-1)
    joint += probs[every].log().sum(-1)
    post = csep.solve(F, y, prior, 0.4)
    assert (post.mean - joint.softmax(-1) @ w).abs().mean() < 0.03
    assert (post.free_energy + joint.logsumexp(-1)).abs().median() < 0.1
    assert_close((prior.sample((20_000,))[:, None] == values).double().mean(0), probs, 0.01)
    gradcheck(
        lambda a, b: outputs(csep.solve(F, y[0], csep.Discrete(a, b), 0.6, **TIGHT))[::3],
        values,
        probs,
    )


def test_group_testing_and_symbol_detection():
    pools = (torch.rand(70, 150) < 0.1).double()
    ill = (problems.signal(150, 0.04, batch=4) != 0).double()
    prior, counts = csep.Discrete([0, 1], [0.96, 0.04]), ill @ pools.T
    assert torch.equal(csep.solve(pools, counts, prior).mean.round(), ill)
    positive = csep.likelihoods.Quantized([0.5])
    post = csep.solve(pools, counts > 0, prior, 0.1, likelihood=positive)
    assert (post.mean.round() != ill).sum() <= 4

    symbols = torch.tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    channel, sent = torch.randn(28, 32, dtype=torch.complex64), symbols[torch.randint(4, (5, 32))]
    received = sent @ channel.T + 0.5 * torch.randn(5, 28, dtype=torch.complex64)
    layer = csep.EPLayer(channel, noise_std=0.5, prior=csep.Discrete(symbols))
    assert_close(pickle.loads(pickle.dumps(layer))(received), sent, 0.05)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("given", [{}, {"scale": 1.0}, {"noise_std": 0.05}])
def test_a_channel_of_zeros_does_not_silence_the_others(dtype, given):
    F, y, w = (x.to(dtype) for x in channels(40, 80, 0.05, groups=3))
    y[0, 1], w[0, 1] = 0, 0
    y[2], w[2] = 0, 0
    with pytest.warns(UserWarning, match="only zeros"):
        post = csep.fit(F, y, joint=True, **given)
    assert post.converged[:2].all() and not post.mean[0, 1].any() and not post.mean[2].any()
    assert problems.nmse_db(post.mean[0], w[0]) < -15
