"""A move that EM cannot make under little noise: to put two atoms together that fire as one.

If a true atom is the sum of two learned ones, the data are explained exactly, and nothing pulls on
either. It shows in the codes: the first never fires without the second, and often in one ratio.
"""

from torch import Tensor

# The partner fires in this share of the atom's rows, of which there must be so many.
ALWAYS, FEWEST_ROWS = 0.9, 24
# In this share of those rows, the ratios of their codes differ by at most this share.
OFTEN, SAME_RATIO = 0.3, 0.1


def sheared(F: Tensor, codes: Tensor) -> Tensor:
    """F with each such partner added to its atom. The (B, N) codes have exact zeros."""
    fires = (codes != 0).float()
    counts = fires.sum(0)
    together, partner = (fires.mT @ fires).fill_diagonal_(0).max(-1)
    tied = (counts >= FEWEST_ROWS) & (together >= ALWAYS * counts) & (counts < counts[partner])
    new = F.clone()
    for atom in tied.nonzero()[:, 0]:
        rows = codes[codes[:, atom] != 0]
        ratios = (rows[:, partner[atom]] / rows[:, atom]).sort().values
        span = int(OFTEN * len(ratios))
        middle = (ratios[span:] + ratios[:-span]) / 2
        width, place = ((ratios[span:] - ratios[:-span]) / middle.abs()).nan_to_num(1.0).min(0)
        if width < SAME_RATIO:
            new[:, atom] += middle[place] * F[:, partner[atom]]
    return new
