"""Every entry point keeps to the device of its inputs."""

import pytest
import torch

import torch_csep as csep
from torch_csep.__main__ import _main
from torch_csep.likelihoods import Outliers, Quantized
from torch_csep.operators import RandomHartley, Wavelet

from ..devices import FAR, two_devices

pytestmark = pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
PRIOR = csep.SpikeAndSlab(0.1)
MIXTURE = csep.MixtureSpikeAndSlab(0.1, [0.3, 1.0])
MASK = (torch.arange(60).view(3, 20) % 7 > 0).numpy()


def operator(like):
    return (RandomHartley(20, 40) @ Wavelet(40, "haar")).to(like.device)


def tall(F):
    """Large enough for the cheap routes. Its rank stays low, so its columns are similar."""
    return F.repeat(5, 1).float()


CALLS = {
    "noisy": lambda F, y: csep.solve(F, y, MIXTURE, 0.1),
    "exact": lambda F, y: csep.solve(F, F[:, :2].sum(1), PRIOR),
    "restarts": lambda F, y: csep.solve(F, y[0], PRIOR, restarts=1, max_iter=10),
    "masked": lambda F, y: csep.solve(F, y, PRIOR, [0.1, 0.2] * 10, mask=MASK, method="tied"),
    "operator": lambda F, y: csep.solve(operator(y), y, PRIOR, 0.1),
    "fit": lambda F, y: csep.fit(F, y, slab="nonnegative", groups=[0, 1] * 20, max_iter=40),
    "fit operator": lambda F, y: csep.fit(operator(y), y, shared=True, max_iter=40),
    "gibbs": lambda F, y: csep.fit(F.detach(), y.detach(), method="gibbs", draws=2),
    "likelihood": lambda F, y: csep.solve(
        F, (y > 0).long(), PRIOR, 0.1, likelihood=Quantized([0.0])
    ),
    "outliers": lambda F, y: csep.fit(F, y, likelihood=Outliers(), joint=True, max_iter=20),
    "set": lambda F, y: csep.solve(tall(F), y.repeat(1, 5).float(), PRIOR, 0.1),
    "shared factors": lambda F, y: csep.solve(
        tall(F), y.repeat(1, 5).float(), PRIOR, 0.1, mask=MASK.repeat(5, 1)
    ),
    "layer": lambda F, y: csep.EPLayer(F, noise_std=0.1)(y, return_posterior=True),
    "model": lambda F, y: csep.SparseLinearModel(F, PRIOR, 0.1).posterior(y),
}


@pytest.fixture(params=["simulated", *["cuda"] * torch.cuda.is_available()])
def far(request, noisy, monkeypatch):
    if request.param == "cuda":
        yield [x.cuda().requires_grad_() for x in noisy[:2]]
        return
    with two_devices(monkeypatch):
        yield [x.to(FAR).requires_grad_() for x in noisy[:2]]


def test_the_mode_catches_a_stray_tensor(far):
    for stray in (lambda x: x + torch.ones(20), lambda x: torch.ones(3)[x[:, 0] > 0]):
        with pytest.raises(RuntimeError, match="device"):
            stray(far[1])


@pytest.mark.parametrize("name", CALLS)
def test_solvers(name, far):
    post = CALLS[name](*far)
    if post.mean.requires_grad:
        (post.mean.sum() + post.free_energy.sum()).backward()
    results = (
        post.mean,
        post.iterations,
        post.sample(),
        post.predict(far[0].to(post.mean.dtype))[1],
        post.marginals.sample(),
    )
    assert all(x.device == far[0].device for x in (*results, post.noise_std))


def test_distributions_and_the_unrolled_layer(far):
    F, y = far
    layer = csep.UnrolledEPLayer(F, noise_std=0.1)
    results = [layer(y), torch.func.functional_call(layer, {"F": F}, y)]
    for model in (csep.SparseLinearModel(x, MIXTURE, 0.1) for x in (F, operator(y))):
        results += [model.sample(), model.mean, model.variance, model.log_prob(y)]
    results += [MIXTURE.log_prob(y), csep.SpikeAndSlab([0.1] * 20).cdf(y)]
    assert all(x.device == y.device for x in results)


def test_an_operator_on_another_device_names_the_fix(far):
    with pytest.raises(ValueError, match=r"operator\.to"):
        csep.solve(RandomHartley(20, 40), far[1], PRIOR, 0.1)


def test_the_command_that_checks_a_device(capsys):
    assert _main(["cuda" if torch.cuda.is_available() else "cpu", "--signals", "16"])
    assert capsys.readouterr().out.count("they agree") == 2
