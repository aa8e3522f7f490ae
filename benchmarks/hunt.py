"""Hunt for silent failures: answers marked as converged that are far outside their own variance.

Each problem is drawn from its number: a kind of matrix, sizes, units, noise, damage and a route.
"""

import os
import sys
import warnings
from collections import Counter
from typing import Any

import torch
from torch import Tensor

import torch_csep as csep
from torch_csep import likelihoods, problems

from .harness import Rows, Run, main
from .matrices import STRUCTURED, structured
from .real_tables import REGRESSIONS, load

# A failure has a squared error of so many times the variance, and of this share of the signal.
BEYOND, HARMFUL = 10.0, 0.05
FIRST, PROBLEMS, SIGNALS = 9000, 200, 4
MATRICES = (
    *("iid", "correlated", "smooth", "binary", "sparse", "units", "copied rows", "twins"),
    *("collinear", "table", *STRUCTURED),
)
TABLE_NAMES = "faraway.meatspec", "faraway.fat", "faraway.ozone", "statsmodels.star98"
DAMAGE = None, None, None, None, "mask", "uneven noise", "sign", "clipped", "outliers"


def table_matrix(m: int, n: int, seed: int) -> Tensor:
    """Random rows and centred columns of a real table with its products."""
    name = TABLE_NAMES[seed % len(TABLE_NAMES)]
    table = load(name, REGRESSIONS[name])
    X = torch.from_numpy(table.X if table.X.shape[1] >= n else table.with_products().X)
    X = X[torch.randperm(len(X))[:m]][:, torch.randperm(X.shape[1])[:n]]
    return X - X.mean(0)


def matrix(kind: str, m: int, n: int, seed: int) -> Tensor:
    """Columns of about unit norm, unless their units are the point."""
    if kind in STRUCTURED:
        return structured(kind, m, n, seed)
    F = problems.matrix(m, n + 2, "correlated" if kind == "correlated" else "iid", seed=seed)
    F = F.unfold(1, 3, 1).mean(-1) if kind == "smooth" else F[:, :n].clone()
    if kind == "binary":
        F = (F > 0).double()
    if kind == "sparse":
        F = F * (torch.rand(m, n) < 0.15) + torch.eye(m)[:, torch.arange(n) % m] / m**0.5
    if kind == "twins":
        F[:, 1::4] = F[:, : n - 1 : 4] + 0.1 * F[:, 1::4]
    if kind == "collinear":  # like spectra: twenty smooth peaks of falling size
        peaks = (-(((torch.linspace(0, 1, n) - torch.rand(20, 1)) / 0.15) ** 2)).exp()
        F = (torch.randn(m, 20) * 0.6 ** torch.arange(20)).double() @ peaks.double() + 1e-3 * F
    if kind == "table":
        F = table_matrix(m, n, seed)
    F = F / F.norm(dim=0).clamp_min(1e-9)
    return F * 10 ** (torch.rand(n) - 0.5) if kind == "units" else F


def attempt(number: int) -> tuple[dict[str, Any], csep.Posterior, Tensor, bool]:
    """The problem's traits, the answer, the truth, and whether there was a warning."""
    torch.manual_seed(number)

    def pick(*values: Any) -> Any:
        return values[int(torch.randint(len(values), ()))]

    m = pick(32, 50, 80, 128)
    traits = {
        "matrix": pick(*MATRICES),
        "m": m,
        "n": int(m * pick(0.5, 1, 2, 2, 4)),
        "load": pick(0.1, 0.2, 0.3, 0.45, 0.6),  # non-zeros for each measurement
        "noise": pick(0.0, 0.003, 0.03, 0.1),
        "damage": pick(*DAMAGE),
        "call": pick("solve", "fit"),
        "method": pick("auto", "auto", "auto", "full", "tied", "gibbs", "gibbs", "operator"),
        "slab": pick("gaussian", "gaussian", "gaussian", "nonnegative"),
        "dtype": pick(torch.float32, torch.float64),
        "kernels": pick("", "off"),
        "unit": pick(1.0, 1e-4, 1e3),
    }
    damage, method, unit = (traits[x] for x in ("damage", "method", "unit"))
    F = matrix(traits["matrix"], m, traits["n"], number)
    n = traits["n"] = F.shape[1]
    rho, noise = min(0.5, traits["load"] * m / n), traits["noise"]
    w = problems.signal(n, rho, batch=SIGNALS, seed=number)
    w = w.abs() if traits["slab"] == "nonnegative" else w
    if damage == "uneven noise":
        noise = noise * 10 ** (torch.rand(m).double() - 0.5)
    y, options = w @ F.T + noise * torch.randn(SIGNALS, m), {}
    if damage == "mask":
        options["mask"] = torch.rand(SIGNALS, m) > 0.2
    if damage in ("sign", "clipped", "outliers"):
        limit = float(y.std()) * 1.2 * unit
        options["likelihood"] = {
            "sign": likelihoods.Sign(),
            "clipped": likelihoods.Clipped(-limit, limit),
            "outliers": likelihoods.Outliers(0.05, 3 * unit),
        }[damage]
    y = options["likelihood"].sample(y * unit) if "likelihood" in options else y * unit
    F, y = F.to(traits["dtype"]), y.to(traits["dtype"])
    if traits["matrix"] == "copied rows" and traits["call"] == "fit" and damage is None:
        rows = torch.cat([torch.arange(m), torch.randint(m, (m // 3,))])
        F, y = F[rows], y[:, rows]
    simple = traits["slab"] == "gaussian" and "likelihood" not in options and traits["noise"]
    if method == "gibbs" and not simple:
        traits["method"] = method = "auto"
    given = (
        csep.Operator(lambda x: x @ F.T, lambda x: x @ F, F.shape) if method == "operator" else F
    )
    options["method"] = "auto" if method == "operator" else method
    os.environ["TORCH_CSEP_KERNELS"] = traits["kernels"]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        if traits["call"] == "solve":
            family = (
                csep.SpikeAndSlab if traits["slab"] == "gaussian" else csep.NonNegativeSpikeAndSlab
            )
            post = csep.solve(given, y, family(rho, unit), noise * unit, **options)
        else:
            known = {"scale": unit} if damage == "sign" else {}
            known |= {"noise_std": noise * unit} if damage == "uneven noise" else {}
            post = csep.fit(given, y, slab=traits["slab"], **known, **options)
    return traits, post, w * unit, bool(seen)


def hunt(run: Run) -> Rows:
    """Counts of signals. A wrong answer is silent if its call gave no warning."""
    counts, before = Counter[str](), os.environ.get("TORCH_CSEP_KERNELS", "")
    for number in range(FIRST, FIRST + (3 if run.quick else PROBLEMS)):
        traits, post, w, warned = attempt(number)
        error = (post.mean - w).square().sum(-1)
        excess = error / post.variance.sum(-1)
        wrong = post.converged & (excess > BEYOND) & (error > HARMFUL * w.square().sum(-1))
        counts.update(
            {
                "Signals": SIGNALS,
                "`converged`": int(post.converged.sum()),
                "`SETTLED`": int((post.status == csep.Status.SETTLED).sum()),
                "Wrong": int(wrong.sum()),
                "Silent": int(wrong.sum()) * (not warned),
                "Silent, with the true prior given": int(wrong.sum())
                * (not warned and traits["call"] == "solve"),
                "Silent, with an error of over 100 variances": int(
                    (wrong & (excess > 10 * BEYOND)).sum()
                )
                * (not warned),
            }
        )
        if wrong.any():
            print(number, *traits.values(), excess[wrong].round().tolist(), file=sys.stderr)
    os.environ["TORCH_CSEP_KERNELS"] = before
    yield counts.keys()
    yield counts.values()


TABLES = [hunt]

if __name__ == "__main__":
    main(__doc__, TABLES)
