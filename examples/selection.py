"""Which of 200 correlated predictors matter? Inclusions and credible sets from the sampler."""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save

import torch_csep as csep

EFFECTS = {31: 0.6, 104: -0.5, 168: 0.4}


def genotypes(rng: np.random.Generator, people: int, n: int) -> np.ndarray:
    """Counts of 0, 1 or 2, from two chromosomes. A marker mostly copies its left neighbour."""
    alleles = rng.random((2, people, n)) < 0.4
    for j in range(1, n):
        copied = rng.random((2, people)) < (0.985 if j % 20 else 0)
        alleles[..., j] = np.where(copied, alleles[..., j - 1], alleles[..., j])
    return alleles.sum(0).astype(float)


def main() -> None:
    args = arguments(__doc__)
    rng = np.random.default_rng(0)
    X = genotypes(rng, 400, 200)
    y = X[:, list(EFFECTS)] @ list(EFFECTS.values()) + rng.normal(size=len(X))
    X, y = (X - X.mean(0)) / X.std(0), y - y.mean()

    ep = csep.fit(X, y)
    exact = csep.fit(X, y, method="gibbs", draws=50 if args.quick else 400)
    sets = [sorted(members.tolist()) for members in exact.credible_sets(0.95)]
    print(f"EP is {ep.status}. The sampler is {exact.status}, with R-hat {exact.r_hat:.2f}")
    for members in sets:
        print(f"at least one of {members}")
    found = sum(any(j in members for members in sets) for j in EFFECTS)
    print(f"{len(sets)} sets hold {found} of the true predictors {list(EFFECTS)}")

    figure, axes = plt.subplots(2, figsize=(8, 4.6), sharex=True, layout="constrained")
    for axis, post, title in zip(axes, (ep, exact), ("EP", 'method="gibbs"'), strict=True):
        axis.vlines(list(EFFECTS), 0, 1, "k", ":", label="true predictor")
        axis.plot(post.inclusion, ".", color="0.5")
        axis.set(title=title, ylabel="inclusion")
    for k, members in enumerate(sets):
        axes[1].plot(members, exact.inclusion[members], "o", label=f"95% set {k + 1}")
    axes[1].set_xlabel("predictor")
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, args.out / "selection.png")


if __name__ == "__main__":
    main()
