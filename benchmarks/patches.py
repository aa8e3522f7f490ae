"""8 x 8 patches of scikit-image's photographs, and the atoms that SPAMS learns from them."""

from functools import cache

import numpy as np
import skimage
import spams
import torch
from sklearn.feature_extraction.image import extract_patches_2d
from torch import Tensor


def patches_of(photograph: np.ndarray, count: int) -> Tensor:
    """(count, 64), each less its mean."""
    grey = skimage.color.rgb2gray(photograph) if photograph.ndim == 3 else photograph / 255
    x = torch.tensor(extract_patches_2d(grey, (8, 8), max_patches=count, random_state=0))
    return (x - x.mean((1, 2), keepdim=True)).flatten(1).float()


@cache
def training_patches() -> Tensor:
    """From three photographs. The camera is kept for tests."""
    photographs = skimage.data.astronaut, skimage.data.coffee, skimage.data.coins
    return torch.cat([patches_of(x(), 8000) for x in photographs])


def spams_atoms(
    y: Tensor, count: int, penalty: float, steps: int = 600, positive: bool = False
) -> Tensor:
    """(M, count) by SPAMS's online learner."""
    options = {"iter": steps, "batchsize": 256, "posAlpha": positive, "verbose": False}
    found = spams.trainDL(np.asfortranarray(y.T), K=count, lambda1=penalty, numThreads=1, **options)
    return torch.nn.functional.normalize(torch.tensor(np.array(found)), dim=0)


@cache
def learned_atoms(count: int) -> Tensor:
    """(64, count) a dictionary for the patches."""
    return spams_atoms(training_patches(), count, 0.15)
