"""EP against Pyro's SVI and NUTS, on the same problems.

SVI is tuned against the truth, which no user could do, and the tuning does not count as its time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import pyro
import pyro_methods as methods
from common import arguments, save
from pyro_methods import Case, Estimate
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

import torch_csep as csep
from torch_csep.problems import nmse_db

# The first value of each setting is where the search starts.
SEARCH = {
    methods.mean_field: {
        "heat": [10, 1, 3, 30],
        "lr": [0.1, 0.03, 0.3],
        "start": ["ridge", "zero"],
    },
    methods.horseshoe: {
        "centred": [False, True],
        "tau": [0.03, 0.003, 0.01, 0.1],
        "lr": [0.1, 0.03, 0.3],
        "init_scale": [0.1, 0.01],
    },
}
# If half the steps do as well, progress may only be too slow to show. Then these get a try.
PATIENT = {
    methods.mean_field: {"steps": 8000, "lr": 0.03, "heat": 1},
    methods.horseshoe: {"steps": 8000, "lr": 0.03, "centred": True, "tau": 0.003},
}
# More steps must gain this many decibels to count as an improvement.
GAIN = 0.1
NUTS_SIGNALS = 4


def tune(
    method: Callable[..., Iterator[Estimate]], case: Case, quick: bool
) -> tuple[dict[str, Any], list[Estimate]]:
    """Search one setting at a time, then double the steps until that stops helping."""
    best, curve, least = {name: values[0] for name, values in SEARCH[method].items()}, [], math.inf
    best["steps"] = 10 if quick else 1000

    def attempt(change: dict[str, Any], gain: float = 0.0) -> bool:
        nonlocal best, curve, least
        pyro.set_rng_seed(0)
        run = list(method(case, **best | change))
        error = min(nmse_db(estimate.mean, case.w) for estimate in run)
        if improved := error < least - gain:
            best, curve, least = best | change, run, error
        return improved

    changes = [{name: x} for name, values in SEARCH[method].items() for x in values[1:]]
    for change in tqdm([{}, *changes[: 1 if quick else None]], desc=f"tuning {method.__name__}"):
        attempt(change)
    if quick:
        return best, curve
    if attempt({"steps": best["steps"] // 2}, -GAIN):
        attempt(PATIENT[method], GAIN)
    else:
        while attempt({"steps": 2 * best["steps"]}, GAIN):
            pass
    return best, curve


def row(name: str, estimate: Estimate, case: Case) -> str:
    """One line of the table. The horseshoe's inclusion is P(|w| > c), at its best c."""
    draws, truth = estimate.draws(), (case.w != 0).double()
    inclusions = [estimate.inclusion]
    if estimate.inclusion is None:
        inclusions = [(draws.abs() > c).double().mean(0) for c in (0.02, 0.05, 0.1, 0.15, 0.2, 0.3)]
    brier = min((p - truth).square().mean() for p in inclusions)
    low, high = draws.quantile(draws.new_tensor([0.05, 0.95]), 0)
    inside = ((low <= case.w) & (case.w <= high)).double()
    evidence = "" if estimate.log_evidence is None else f"{estimate.log_evidence:.1f}"
    return (
        f"| {name} | {nmse_db(estimate.mean, case.w):.1f} | {brier:.4f} | {inside.mean():.1%} "
        f"| {inside[case.w != 0].mean():.0%} | {evidence} | {estimate.seconds:.2f} |"
    )


def compare(name: str, case: Case, axis: plt.Axes, writer: SummaryWriter, quick: bool) -> list[str]:
    """Run every method on one case. Returns its table."""
    methods.ep(case, csep.TensorBoardMonitor(writer, prefix=f"{name}_ep"))
    ours = min((methods.ep(case) for _ in range(3)), key=lambda estimate: estimate.seconds)
    axis.plot(ours.seconds, nmse_db(ours.mean, case.w), "*", markersize=14, label="EP")
    lines, notes = [row("EP", ours, case)], []
    for method in SEARCH:
        label = f"SVI {method.__name__.replace('_', ' ')}"
        settings, curve = tune(method, case, quick)
        errors = [nmse_db(estimate.mean, case.w) for estimate in curve]
        axis.plot([estimate.seconds for estimate in curve], errors, ".-", label=label)
        for estimate, error in zip(curve, errors, strict=True):
            writer.add_scalar(f"{name}_{method.__name__}/error_db", error, estimate.steps)
            writer.add_scalar(
                f"{name}_{method.__name__}/free_energy", -estimate.log_evidence, estimate.steps
            )
        done = next(x for x, error in zip(curve, errors, strict=True) if error < min(errors) + GAIN)
        lines.append(row(label, done, case))
        notes.append(f"{label}: {settings}, stopped at step {done.steps}")
    if case.F.shape[1] <= 12:
        lines.append(row("exact", truth := methods.exact(case), case))
        axis.axhline(nmse_db(truth.mean, case.w), color="k", linestyle=":", label="exact")
    else:
        few = replace(case, y=case.y[:NUTS_SIGNALS], w=case.w[:NUTS_SIGNALS])
        sampler = partial(methods.nuts, tau=0.03, draws=2 if quick else 300)
        for label, method in (("EP", methods.ep), ("NUTS horseshoe", sampler)):
            lines.append(row(f"{label}, {NUTS_SIGNALS} signals", method(few), few))
    axis.set(title=name, xscale="log", xlabel="seconds", ylabel="error, dB")
    axis.tick_params(which="minor", labelbottom=False)
    axis.legend()
    header = "| Error, dB | Brier | Coverage | of non-zeros | Log evidence or ELBO | Seconds |"
    return [f"| {name} {header}", "|---" * 7 + "|", *lines, "", *notes, ""]


def main() -> None:
    args = arguments(__doc__)
    pyro.enable_validation(False)  # it would only slow SVI down
    m, n, batch = (8, 16, 4) if args.quick else (64, 128, 32)
    draw = partial(csep.problems.draw, fixed_count=False)
    cases = {
        "iid": Case(*draw(m, n, 0.15, 0.05, batch=batch), 0.15, 0.05),
        "correlated": Case(*draw(m, n, 0.15, 0.02, "correlated", batch=batch), 0.15, 0.02),
        "small": Case(*draw(8, 12, 0.25, 0.1, batch=2 * batch), 0.25, 0.1),
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    with SummaryWriter(args.out / "runs" / "pyro") as writer:
        tables = [
            compare(*pair, axis, writer, args.quick)
            for pair, axis in zip(cases.items(), axes, strict=True)
        ]
    print("\n".join(line for table in tables for line in table))
    save(figure, args.out / "pyro_comparison.png")


if __name__ == "__main__":
    main()
