"""Accuracy and time, side by side with other sparse decoders."""

import time
from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np
import spams
import torch
from sklearn.linear_model import ARDRegression, Lasso
from spgl1 import spgl1
from torch import Tensor

import torch_csep as csep
from torch_csep.problems import mse, nmse_db

from .baselines import Array, algorithm_1, basis_pursuit
from .harness import Rows, Run, main, short, timed
from .matrices import planted
from .patches import learned_atoms

# A method that takes one signal at a time stops after so many seconds.
PATIENCE = 4.0
# The kind of matrix, the number of signals, rho and the noise.
Case = tuple[str, int, float, float]
NOISELESS = [
    ("iid", 1024, 0.1, 0.0),
    ("iid", 1024, 0.25, 0.0),
    ("correlated", 1024, 0.25, 0.0),
]
NOISY = [
    ("iid", 1, 0.15, 0.05),
    ("iid", 4096, 0.15, 0.05),
    ("correlated", 4096, 0.15, 0.02),
    ("learned", 4096, 0.02, 0.05),
]
SMALL, LOW_PASS = ("iid", 4096, 0.125, 0.05), ("low-pass", 4096, 0.1, 0.01)


def _problem(run: Run, case: Case) -> tuple[Tensor, Tensor, Tensor]:
    """In float32 if there is noise."""
    (kind, batch, rho, noise_std), (m, n) = (
        case,
        (16, 32) if run.quick or case == SMALL else (128, 256),
    )
    batch = min(batch, 2) if run.quick else batch
    if case == LOW_PASS:
        return tuple(x.float().to(run.device) for x in planted(kind, batch))
    F, y, w = run.draw(m, n, rho, noise_std, "iid" if kind == "learned" else kind, batch=batch)
    if kind == "learned" and not run.quick:
        noise, F = (y - w @ F.T)[:, :64], learned_atoms(n).to(F)
        y = w @ F.T + noise
    return (F.float(), y.float(), w.float()) if noise_std else (F, y, w)


def _spams(function: Callable[..., object], F: Array, y: Array, **options: float) -> "_Compiled":
    norms = np.linalg.norm(F, axis=0)
    arrays = np.asfortranarray(y.T), np.asfortranarray(F / norms)
    return _Compiled(
        partial(function, *arrays, numThreads=torch.get_num_threads(), **options), norms
    )


class _Compiled:
    """A call of SPAMS on unit columns. Laying out its inputs and results is not timed."""

    def __init__(self, call: Callable[[], object], norms: Array) -> None:
        self.call, self.norms = call, norms

    def timed(self, repeats: int = 5) -> tuple[Array, float]:
        codes, seconds = timed(self.call, repeats)
        return codes.T.toarray() / self.norms, seconds


def omp(F: Array, y: Array, noise_std: float) -> _Compiled:
    """SPAMS's Orthogonal Matching Pursuit, stopped at this noise level."""
    most = len(F) // 2 if noise_std else len(F)
    return _spams(spams.omp, F, y, L=most, eps=max(len(F) * noise_std**2, 1e-12))


def lars(F: Array, y: Array, penalty: float) -> _Compiled:
    """SPAMS's Lasso."""
    return _spams(spams.lasso, F, y, lambda1=penalty)


def _tuned(method: Callable[..., _Compiled], F: Array, y: Array, w: Array, values: Array) -> float:
    return min(values, key=lambda x: nmse_db(method(F, y[:256], x).timed(1)[0], w[:256]))


def lasso(F: Array, y: Array, penalty: float) -> Array:
    """scikit-learn's Lasso on a batch."""
    return Lasso(penalty, fit_intercept=False, precompute=True, max_iter=3000).fit(F, y.T).coef_


def best_penalty(F: Array, y: Array, w: Array, powers: Iterable[float]) -> float:
    """The Lasso penalty with the least error, among these negative powers of ten of the largest."""
    top = np.abs(y @ F).max() / len(F)
    return min(
        (top * 10**-x for x in powers), key=lambda x: nmse_db(lasso(F, y, x).reshape(w.shape), w)
    )


def _each(decode: Callable[[Array], Array], y: Array) -> Array:
    found, start = [], time.perf_counter()
    while len(found) < len(y) and time.perf_counter() - start < PATIENCE:
        found.append(decode(y[len(found)].astype(float)))
    return np.array(found)


@cache
def _scores(run: Run, case: Case) -> dict[str, str]:
    """Each method's accuracy and its milliseconds for one signal."""
    problem, (_, _, rho, noise_std) = _problem(run, case), case
    F, y, w = (x.cpu().numpy() for x in problem)
    known = partial(csep.solve, *problem[:2], csep.SpikeAndSlab(rho), noise_std)
    stop = _tuned(omp, F, y, w, noise_std * np.linspace(0.7, 1.6, 10 if noise_std else 1))
    penalty = _tuned(lars, F, y, w, noise_std * np.geomspace(0.1, 4, 12) if noise_std else [1e-6])
    slow, misfit = F.astype(float), noise_std * len(F) ** 0.5
    methods = {
        "`solve`": lambda: known().mean.cpu(),
        "`fit`": lambda: csep.fit(problem[0], problem[1]).mean.cpu(),
        "SPAMS's OMP": omp(F, y, stop),
        "SPAMS's Lasso": lars(F, y, penalty),
        "Algorithm 1": partial(_each, lambda x: algorithm_1(slow, x, rho, noise_std), y),
        "SPGL1": partial(
            _each, lambda x: spgl1(slow, x, sigma=misfit, opt_tol=1e-6, iter_lim=3000)[0], y
        ),
    }
    if noise_std:
        methods["ARD"] = partial(
            _each, lambda x: ARDRegression(fit_intercept=False).fit(slow, x).coef_, y
        )
    else:
        methods["Basis Pursuit"] = partial(_each, lambda x: basis_pursuit(F, x, 0), y)

    def score(found: Array | Tensor) -> str:
        truth = w[: len(found)]
        share = (mse(found, truth) < 1e-6).double().mean()
        return f"{nmse_db(found, truth):.1f} dB" if noise_std else f"{share:.0%}"

    if case in (SMALL, LOW_PASS):  # only the headline shows them
        methods = dict(list(methods.items())[:4])
    cells, repeats, ours = {}, 1 if run.quick else 5, known().mean.cpu()
    for name, method in methods.items():
        compiled = isinstance(method, _Compiled)
        found, seconds = method.timed(repeats) if compiled else timed(method, repeats)
        cells[name] = f"{score(found)}, {short(1e3 * seconds / len(found))} ms"
        if len(found) < len(w):
            cells[name] += f" ({score(ours[: len(found)])})"
    return cells


def _table(run: Run, cases: list[Case]) -> Rows:
    cases = cases[-1:] if run.quick else cases
    columns = [_scores(run, case) for case in cases]
    yield "", *(f"{kind}, rho {rho}, batch {batch}" for kind, batch, rho, _ in cases)
    for name in columns[0]:
        yield name, *(column[name] for column in columns)


def noiseless(run: Run) -> Rows:
    """No noise, 128 x 256: the share with a mean squared error under 1e-6, and the time each."""
    return _table(run, NOISELESS)


def noisy(run: Run) -> Rows:
    """Noise 0.05, or 0.02 if correlated: the error, and the time for each signal."""
    return _table(run, NOISY)


def headline(run: Run) -> Rows:
    """The error, and the time for each of 4096 noisy signals, in float32 on one thread."""
    cases = [*NOISY[1:], LOW_PASS, SMALL]
    columns = [_scores(run, case) for case in cases]
    yield (
        "",
        "Is told",
        "Random 128 x 256, rho 0.15",
        "The same, correlated",
        "Learned 64 x 256, rho 0.02",
        "Low-pass 200 x 256, rho 0.1",
        "Random 16 x 32, rho 0.125",
    )
    for name, told in {
        "`solve`": "the prior and the noise",
        "`fit`": "nothing",
        "SPAMS's OMP": "its best place to stop",
        "SPAMS's Lasso": "its best penalty",
    }.items():
        yield name, told, *(column[name] for column in columns)
    steps = (_training_step(run, case) for case in cases)
    yield "`EPLayer`, forward and backward", "the prior and the noise", *steps


def _training_step(run: Run, case: Case) -> str:
    """The time for each signal, with a gradient for F and for rho."""
    (F, y, w), (_, _, rho, noise_std) = _problem(run, case), case
    layer = csep.EPLayer(F, rho, noise_std=noise_std, learn=("F", "rho"))
    seconds = timed(lambda: (layer(y) - w).square().sum().backward(), 3)[1]
    return f"{short(1e3 * seconds / len(y))} ms"


TABLES = [noiseless, noisy, headline]

if __name__ == "__main__":
    main(__doc__, TABLES)
