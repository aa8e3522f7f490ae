"""Slow, plain references that share no code with the package."""

import itertools
import math

import numpy as np
import torch
from scipy import integrate, stats


def assert_close(actual, expected, tol=1e-6):
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand(actual.shape)
    torch.testing.assert_close(actual, expected, atol=tol, rtol=tol)


def double(x):
    return torch.as_tensor(x, dtype=torch.float64)


def log_density(y, covariance):
    """log N(y; 0, covariance), circular if complex."""
    half = 1.0 if y.is_complex() else 0.5
    solved = torch.linalg.solve(covariance, y.expand(covariance.shape[:-1]))
    log_det = torch.linalg.slogdet(covariance * math.pi / half)[1]
    return -half * ((y.conj() * solved).real.sum(-1) + log_det), solved


def gaussian_posterior(F, y, mean, var, noise_var):
    """Mean, covariance and log evidence under the prior N(mean, diag(var))."""
    C = (F * var) @ F.mH + torch.diag(double(noise_var).expand(len(F)))
    log_evidence, solved = log_density(y - F @ mean, C)
    cross = F * var
    covariance = torch.diag(var) - cross.mH @ torch.linalg.solve(C, cross)
    return mean + cross.mH @ solved, covariance, log_evidence


def enumerate_supports(F, y, rho, noise_std):
    """The exact mean, inclusion and log evidence with a unit slab: a sum over all supports."""
    m, n = F.shape
    gates = double(list(itertools.product([0, 1], repeat=n)))
    C = (F * gates[:, None]) @ F.mH + noise_std**2 * torch.eye(m, dtype=torch.float64)
    log_likelihood, solved = log_density(y, C)
    log_joint = log_likelihood + (gates * math.log(rho) + (1 - gates) * math.log1p(-rho)).sum(-1)
    weight = log_joint.softmax(0)
    mean = (weight[:, None] * gates * (solved @ F.conj())).sum(0)
    return mean, weight @ gates, log_joint.logsumexp(0)


def tilted_by_quadrature(rho, log_slab, mean, var, low, high, peak):
    """log Z, mean, variance and inclusion of ((1 - rho) delta + rho slab) x N(mean, var)."""

    def log_integrand(w):
        return log_slab(w) - (w - mean) ** 2 / (2 * var) - math.log(2 * math.pi * var) / 2

    top = log_integrand(peak)

    def moment(f):
        return integrate.quad(
            lambda w: f(w) * math.exp(log_integrand(w) - top),
            low,
            high,
            points=[peak],
            epsabs=0,
            epsrel=1e-10,
            limit=200,
        )[0]

    mass = moment(lambda w: 1.0)
    first = low + moment(lambda w: w - low) / mass
    spread = moment(lambda w: (w - first) ** 2) / mass
    log_on = math.log(rho * mass) + top
    log_off = (math.log1p(-rho) if rho < 1 else -math.inf) + stats.norm.logpdf(0, mean, var**0.5)
    log_z = np.logaddexp(log_on, log_off)
    p = math.exp(log_on - log_z)
    return log_z, p * first, p * spread + p * (1 - p) * first**2, p


def algorithm_1(F, y, rho, noise_std, cap=5.0, sweeps=1500):
    """The paper's Algorithm 1 with a unit slab and site variances capped. Returns the moments."""
    F, y, beta = F.numpy(), y.numpy(), noise_std**-2
    a, d = np.zeros(F.shape[1]), np.full(F.shape[1], rho)
    for _ in range(sweeps):
        sigma = np.linalg.inv(beta * F.T @ F + np.diag(1 / d))
        centre = sigma @ (beta * F.T @ y + a / d)
        s = 1 / (1 / sigma.diagonal() - 1 / d)
        mu = s * (centre / sigma.diagonal() - a / d)
        on = rho * np.exp(-(mu**2) / (2 * (1 + s))) / np.sqrt(1 + s)
        p = on / (on + (1 - rho) * np.exp(-(mu**2) / (2 * s)) / np.sqrt(s))
        mean = p * mu / (1 + s)
        variance = p * (s / (1 + s) + (mu / (1 + s)) ** 2) - mean**2
        new_d = 1 / np.maximum(1 / variance - 1 / s, 1 / cap)
        a, d = 0.9 * a + 0.1 * (mean + new_d / s * (mean - mu)), 0.9 * d + 0.1 * new_d
    assert np.abs(mean - centre).max() < 1e-9, "the oracle itself must converge"
    return double(mean), double(variance), double(p)
