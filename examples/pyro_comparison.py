"""EP against Pyro's SVI and NUTS, on the same problems, with the sampler as the reference.

The rivals are tuned against the truth, which no user could do, and the tuning is not timed.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import pyro
import pyro_methods as methods
import torch
from common import arguments, save, show_table
from pyro_methods import Case, Estimate
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

import torch_csep as csep
from torch_csep.problems import nmse_db

# The first value of each setting is where the search starts.
RIVALS = {
    "Mean field, coordinate ascent": (
        methods.coordinate_ascent,
        {"steps": [200], "heat": [10, 1, 3, 30], "start": ["ridge", "zero"]},
    ),
    "Mean field, SVI": (
        methods.mean_field,
        {"steps": [1000], "heat": [10, 1, 3, 30], "lr": [0.3, 0.1], "start": ["ridge", "zero"]},
    ),
    "Collapsed horseshoe, SVI": (
        methods.collapsed_horseshoe,
        {"steps": [250], "tau": [0.03, 0.003, 0.01, 0.1], "lr": [0.3, 0.1], "init_scale": [0.5]},
    ),
}
# More steps must gain this many decibels. A rival within the second figure of EP counts as equal.
GAIN, EQUAL = 0.1, 0.6
NUTS_SIGNALS = 4
HEADER = [
    "Method",
    "Error, dB",
    "Brier",
    "Non-zeros in the 90% interval",
    "Log evidence or ELBO",
    "Seconds",
]


def tune(
    method: Callable[..., Iterator[Estimate]], search: dict[str, list[Any]], case: Case, quick: bool
) -> list[Estimate]:
    """Search one setting at a time. Then double the steps while that helps, or else halve them."""
    best, curve, least = {name: values[0] for name, values in search.items()}, [], math.inf
    best["steps"] = 10 if quick else best["steps"]

    def attempt(change: dict[str, Any], gain: float = 0.0) -> bool:
        nonlocal best, curve, least
        pyro.set_rng_seed(0)
        run = list(method(case, **best | change))
        error = min(nmse_db(estimate.mean, case.w) for estimate in run)
        if improved := error < least - gain:
            best, curve, least = best | change, run, min(error, least)
        return improved

    changes = [{name: x} for name, values in search.items() for x in values[1:]]
    for change in tqdm([{}, *changes[: 1 if quick else None]], desc=f"tuning {method.__name__}"):
        attempt(change)
    for factor, gain in () if quick else ((2, GAIN), (0.5, -GAIN)):
        while 10 <= (steps := int(factor * best["steps"])) <= 8000 and attempt(
            {"steps": steps}, gain
        ):
            pass
    print(f"{method.__name__}: {best}")
    return curve


def coverage(draws: Tensor, case: Case, level: float) -> float:
    """The share of the true non-zeros that lie in the central interval."""
    truth, draws = case.w[case.w != 0], draws[:, case.w != 0]
    low, high = draws.quantile(draws.new_tensor([1 - level, 1 + level]) / 2, 0)
    return float(((low <= truth) & (truth <= high)).double().mean())


def row(name: str, estimate: Estimate, case: Case) -> list[str]:
    """One line of the table. The horseshoe's inclusion is P(|w| > c), at its best c."""
    draws, truth = estimate.draws(), (case.w != 0).double()
    inclusions = [estimate.inclusion]
    if estimate.inclusion is None:
        inclusions = [(draws.abs() > c).double().mean(0) for c in (0.02, 0.05, 0.1, 0.15, 0.2, 0.3)]
    brier = min((p - truth).square().mean() for p in inclusions)
    evidence = "" if estimate.log_evidence is None else f"{estimate.log_evidence:.1f}"
    error, covered = nmse_db(estimate.mean, case.w), coverage(draws, case, 0.9)
    return [
        name,
        f"{error:.1f}",
        f"{brier:.3f}",
        f"{covered:.0%}",
        evidence,
        f"{estimate.seconds:.3f}",
    ]


def compare(
    name: str, case: Case, axis: plt.Axes, writer: SummaryWriter, quick: bool
) -> tuple[dict[str, Estimate], str]:
    """Each method's final estimate, and a sentence on the fastest rival of about EP's error."""

    def error(estimate: Estimate) -> float:
        return nmse_db(estimate.mean, case.w)

    methods.ep(case, csep.TensorBoardMonitor(writer, prefix=f"{name}_ep"))
    ours = min((methods.ep(case) for _ in range(3)), key=lambda estimate: estimate.seconds)
    results = {"EP": ours, "Sampler": methods.gibbs(case, 4 if quick else 1500)}
    axis.plot(ours.seconds, error(ours), "*", markersize=14, label="EP")
    axis.axhline(error(results["Sampler"]), color="k", linestyle=":", label="Sampler's error")
    equals = []
    for label, (method, search) in RIVALS.items():
        curve = tune(method, search, case, quick)
        axis.plot([x.seconds for x in curve], list(map(error, curve)), ".-", label=label)
        for x in curve:
            writer.add_scalar(f"{name}_{method.__name__}/error_db", error(x), x.steps)
            writer.add_scalar(f"{name}_{method.__name__}/free_energy", -x.log_evidence, x.steps)
        results[label] = next(x for x in curve if error(x) < min(map(error, curve)) + GAIN)
        equals += [(x.seconds, label) for x in curve if error(x) < error(ours) + EQUAL]
    axis.set(title=name, xscale="log", xlabel="seconds", ylim=(error(results["Sampler"]) - 1, 0))
    axis.tick_params(which="minor", labelbottom=False)
    if not equals:
        return results, f"- {name}: no rival comes within {EQUAL} dB of EP."
    seconds, label = min(equals)
    ratio = f"{seconds / ours.seconds:.2g} times EP's time"
    return results, f'- {name}: the fastest rival within {EQUAL} dB of EP is "{label}", in {ratio}.'


def plot_calibration(
    results: dict[str, Estimate], case: Case, gates: plt.Axes, intervals: plt.Axes
) -> None:
    """How often the claims of three methods come true."""
    levels, truth = [0.2, 0.4, 0.6, 0.8, 0.9, 0.99], (case.w != 0).double()
    for label in ("EP", "Sampler", "Mean field, coordinate ascent"):
        claimed, draws = results[label].inclusion, results[label].draws()
        bins = torch.bucketize(claimed, claimed.new_tensor([0.05, 0.2, 0.4, 0.7, 0.95]))
        points = [(claimed[bins == k].mean(), truth[bins == k].mean()) for k in bins.unique()]
        gates.plot(*zip(*points, strict=True), "o-", label=label)
        intervals.plot(levels, [coverage(draws, case, level) for level in levels], "o-")
    gates.plot([0, 1], [0, 1], "k:")
    gates.set(xlabel="claimed inclusion", ylabel="share that is non-zero")
    intervals.set(xlabel="level of the interval", ylabel="non-zeros inside it", ylim=(0, 1))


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
    figure, axes = plt.subplots(1, 3, figsize=(8, 3.8), layout="constrained")
    calibration, panels = plt.subplots(2, 2, figsize=(8, 6), layout="constrained")
    rows, notes, columns = [["Case", *HEADER]], [], iter(panels.T)
    with SummaryWriter(args.out / "runs" / "pyro") as writer:
        for (name, case), axis in zip(cases.items(), axes, strict=True):
            results, note = compare(name, case, axis, writer, args.quick)
            rows += [[name, *row(label, x, case)] for label, x in results.items()]
            notes += [f"{note} The sampler: {results['Sampler'].diagnostics}."]
            if name == "small":
                rows.append([name, *row("Enumeration", methods.exact(case), case)])
                few = replace(case, y=case.y[:NUTS_SIGNALS], w=case.w[:NUTS_SIGNALS])
                nuts = methods.nuts(few, 0.1, 4 if args.quick else 600)
                for label, x in (("EP", methods.ep(few)), ("Horseshoe, NUTS", nuts)):
                    rows.append([f"small, first {NUTS_SIGNALS} signals", *row(label, x, few)])
                notes[-1] += f" NUTS: {nuts.diagnostics}."
                continue
            plot_calibration(results, case, *(column := next(columns)))
            column[0].set_title(name)
    show_table(rows, args.out / "pyro_comparison.md", notes)
    axes[0].set_ylabel("error, dB")
    for drawing, axis, file in (
        (figure, axes[0], "comparison"),
        (calibration, panels[0, 0], "calibration"),
    ):
        drawing.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        save(drawing, args.out / f"pyro_{file}.png")


if __name__ == "__main__":
    main()
