"""Draw the pictures that explain EP, for one entry."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.distributions import Normal

import torch_csep as csep

RHO, CAVITY = 0.2, Normal(0.65, 0.25)


def _given(cavity_means: torch.Tensor) -> csep.Posterior:
    """A cavity is one noisy measurement of one entry, for which EP is exact."""
    return csep.solve([[1.0]], cavity_means[:, None], csep.SpikeAndSlab(RHO), CAVITY.scale)


def sweep(out: Path) -> None:
    """The three moves."""
    w, post = torch.linspace(-0.8, 1.8, 400), _given(CAVITY.loc[None])
    cavity, inclusion = CAVITY.log_prob(w).exp(), post.inclusion.item()
    bump = cavity * Normal(0.0, 1.0).log_prob(w).exp()
    bump = inclusion * bump / torch.trapezoid(bump, w)
    matched = Normal(post.mean.item(), post.variance.item() ** 0.5).log_prob(w).exp()
    figure, axes = plt.subplots(1, 3, figsize=(8, 2.6), sharey=True, layout="constrained")
    axes[0].fill_between(w, cavity, color="C0", alpha=0.6)
    for axis, alpha in ((axes[1], 0.7), (axes[2], 0.25)):
        axis.fill_between(w, bump, color="C1", alpha=alpha)
        axis.vlines(0, 0, 1.3, color="C1", alpha=alpha, linewidth=4)
    axes[1].text(0, 1.35, f"zero: {1 - inclusion:.0%}", ha="center")
    axes[1].text(0.9, 1.05, f"not zero: {inclusion:.0%}", ha="center")
    axes[2].plot(w, matched, "C2", linewidth=2)
    titles = "1. The cavity", "2. Times the true prior", "3. Same mean and variance"
    for axis, title in zip(axes, titles, strict=True):
        axis.set(title=title, xlabel="value of the entry", yticks=[], ylim=(0, 1.7))
    figure.savefig(out / "sweep.png", dpi=100)


def shrinkage(out: Path) -> None:
    """The estimate against the measurement."""
    measured = torch.linspace(-2, 2, 401)
    figure, axis = plt.subplots(figsize=(8, 3), layout="constrained")
    axis.plot(measured, measured, "k:", label="unchanged")
    axis.plot(measured, _given(measured).mean, label="EP")
    axis.plot(measured, torch.nn.functional.softshrink(measured, 0.5), label="Lasso")
    axis.set(xlabel="noisy measurement of the entry", ylabel="estimate")
    axis.legend()
    figure.savefig(out / "shrinkage.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the pictures")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    sweep(folder)
    shrinkage(folder)
