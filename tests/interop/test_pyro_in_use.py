"""Models that users write, and the ways in which they could go wrong in silence."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.ops.integrator import potential_grad
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import torch_csep as csep


@pytest.mark.parametrize(("log_scale", "finite"), [(200.0, False), (-200.0, False), (-9.0, True)])
@pytest.mark.filterwarnings("ignore::torch_csep.ConvergenceWarning")
def test_a_wild_proposal_is_rejected_or_scored_without_advice(noisy, log_scale, finite):
    def model(z):
        prior = csep.SpikeAndSlab(0.1, z["scale"].exp())
        pyro.sample("y", csep.SparseLinearModel(noisy.F, prior, 1e-3), obs=noisy.y)

    def potential(z):
        return -pyro.poutine.trace(model).get_trace(z).log_prob_sum()

    with pyro.validation_enabled(False):
        energy = potential_grad(potential, {"scale": torch.tensor(log_scale)})[1]
    assert energy.isfinite() == finite
    with pytest.raises(ValueError, match="scale must be"):
        potential({"scale": torch.tensor(200.0)})


def test_a_rho_for_each_feature_is_not_taken_for_signals_in_silence(noisy):
    def log_prob(y, per_signal):
        def model():
            rho = pyro.sample("rho", dist.Beta(1.0, 9.0).expand([40]).to_event(1))
            law = csep.SparseLinearModel(
                noisy.F, csep.SpikeAndSlab(rho), 0.1, per_signal=per_signal
            )
            pyro.sample("y", law, obs=y)

        return pyro.poutine.trace(model).get_trace().log_prob_sum()

    with pytest.warns(UserWarning, match="counted 40 times"):
        log_prob(noisy.y[0], True)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*counted")
        log_prob(noisy.y[0], False), log_prob(noisy.y[0].expand(40, -1), True)


@pytest.mark.parametrize("rho", [0.03, 0.07, 0.15])
def test_on_a_real_table_log_prob_has_its_slope_or_warns(rho):
    X, y = load_diabetes(return_X_y=True)
    F = scale(PolynomialFeatures(2, include_bias=False).fit_transform(scale(X)))[:150]

    def log_prob(rho):
        return csep.SparseLinearModel(F, csep.SpikeAndSlab(rho, 0.25), 0.68).log_prob(
            scale(y)[:150]
        )

    at = torch.tensor(rho, dtype=torch.float64, requires_grad=True)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        log_prob(at).backward()
        if not said:
            assert at.grad == pytest.approx(
                (log_prob(rho + 1e-4) - log_prob(rho - 1e-4)).item() / 2e-4, rel=0.02
            )
