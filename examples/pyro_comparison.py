"""EP against Pyro's SVI and NUTS on three problems, with the exact sampler as the reference."""

import time

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import arguments, save, show_table
from scipy.special import expit, logit
from torch import Tensor

import torch_csep as csep
from torch_csep.problems import Problem, nmse_db

HEADER = ["Case", "Method", "Error, dB", "Variance over error", "Log evidence or ELBO", "Seconds"]
NAMES = {
    "ep": "EP",
    "gibbs": "Sampler",
    "mean_field": "Mean field, SVI",
    "horseshoe": "Horseshoe, SVI",
    "nuts": "Horseshoe, NUTS",
}


def coordinate_ascent(problem: Problem, rho: float, noise_std: float) -> tuple[Tensor, Tensor]:
    """The mean and variance of mean field, fitted by hand in NumPy. It is far faster than SVI."""
    columns, y, sweeps = problem.F.T.numpy(), problem.y.numpy(), 200
    gram, field = columns @ columns.T, columns @ y.T
    power, mean, variance = gram.diagonal().copy(), np.zeros_like(field), np.zeros_like(field)
    np.fill_diagonal(gram, 0)
    for sweep in range(sweeps):
        noise_var = (noise_std * 10 ** max(0, 1 - sweep / (0.7 * sweeps))) ** 2
        for j, var in enumerate(1 / (1 + power / noise_var)):
            loc = var / noise_var * (field[j] - gram[j] @ mean)
            inclusion = expit(logit(rho) + (np.log(var) + loc**2 / var) / 2)
            mean[j], variance[j] = inclusion * loc, inclusion * (var + (1 - inclusion) * loc**2)
    return torch.tensor(mean.T), torch.tensor(variance.T)


def main() -> None:
    args = arguments(__doc__)
    torch.set_num_threads(1)  # as in the benchmarks
    m, n, batch, steps = (16, 32, 4, 100) if args.quick else (64, 128, 32, 1000)
    cases = {
        "iid": (m, n, 0.15, 0.05, "iid", batch),
        "correlated": (m, n, 0.15, 0.02, "correlated", batch),
        "small": (8, 12, 0.25, 0.1, "iid", 4),
    }
    figure, axes = plt.subplots(1, 3, figsize=(8, 3.2), layout="constrained")
    rows = [HEADER]
    for (case, (m, n, rho, noise_std, kind, batch)), axis in zip(cases.items(), axes, strict=True):
        F, y, w = problem = csep.problems.draw(m, n, rho, noise_std, kind, batch=batch)
        options = {"horseshoe": True, "nuts": case == "small", "steps": steps}
        log_dir = args.out / "runs" / case
        results = csep.compare(F, y, csep.SpikeAndSlab(rho), noise_std, log_dir=log_dir, **options)
        found = {
            NAMES[k]: (x.mean, x.variance, x.log_evidence, x.seconds) for k, x in results.items()
        }
        start = time.perf_counter()
        moments = coordinate_ascent(problem, rho, noise_std)
        found["Mean field, NumPy"] = *moments, None, time.perf_counter() - start
        for number, (name, (mean, variance, evidence, seconds)) in enumerate(found.items()):
            error, ratio = nmse_db(mean, w), variance.sum() / (mean - w).square().sum()
            bound = "" if evidence is None else f"{evidence.mean():.1f}"
            rows.append([case, name, f"{error:.1f}", f"{ratio:.2f}", bound, f"{seconds:.3f}"])
            color = f"C{[*NAMES.values(), 'Mean field, NumPy'].index(name)}"
            axis.plot(seconds, error, "o" if number else "*", color=color, markersize=9, label=name)
        axis.set(title=case, xscale="log", xlabel="seconds")
    show_table(rows, args.out / "pyro_comparison.md")
    axes[0].set_ylabel("error, dB")
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, args.out / "pyro_comparison.png")


if __name__ == "__main__":
    main()
