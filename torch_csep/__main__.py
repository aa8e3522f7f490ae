"""Check a GPU against the CPU: do they give the same answers, and how long does each take?"""

import argparse
import sys
import time
import warnings

import torch
from torch import Tensor

from . import EPLayer, __version__, kernels, problems

# The two devices agree if their errors are within so many dB, and their gradients at this cosine.
MOST_DB, LEAST_COSINE = 0.5, 0.8


def _training_step(F: Tensor, y: Tensor, w: Tensor, rho: float) -> tuple[float, Tensor, float]:
    """The error in dB, the gradient in F, and the seconds of a second step."""
    layer = EPLayer(F, rho, noise_std=0.05, learn="F")
    for _ in range(2):
        start = time.perf_counter()
        mean = layer(y)
        gradient = torch.autograd.grad((mean - w).square().sum(), list(layer.parameters()))[0].cpu()
    return problems.nmse_db(mean.detach().cpu(), w.cpu()), gradient, time.perf_counter() - start


def _main(arguments: list[str] | None = None) -> bool:
    parser = argparse.ArgumentParser(prog="python -m torch_csep", description=__doc__)
    parser.add_argument("device", nargs="?", type=torch.device, default="cuda")
    parser.add_argument("--signals", type=int, default=1024, help="in one training step")
    given = parser.parse_args(arguments)
    if given.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this build of torch sees no GPU. Install a CUDA build, or name a device")
    print(f"torch_csep {__version__}, torch {torch.__version__}, CPU kernels {kernels()}")
    all_agree = True
    for name, width, rho in (("unlike columns", 1, 0.1), ("similar columns", 4, 0.03)):
        F = problems.matrix(128, 255 + width).unfold(1, width, 1).sum(-1) / width**0.5
        w = problems.signal(256, rho, batch=given.signals)
        noise = torch.randn(given.signals, 128, generator=torch.Generator().manual_seed(0))
        data = [x.float() for x in (F, w @ F.T + 0.05 * noise, w)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            F, y, w = data
            ours = _training_step(F, y, w, rho)
            F, y, w = (x.to(given.device) for x in data)
            theirs = _training_step(F, y, w, rho)
        cosine = torch.cosine_similarity(ours[1].flatten(), theirs[1].flatten(), 0)
        agree = abs(ours[0] - theirs[0]) < MOST_DB and bool(cosine > LEAST_COSINE)
        all_agree &= agree
        print(f"{name}: {'they agree' if agree else 'THEY DIFFER'}, gradients at {cosine:.3f}")
        for device, (error, _, seconds) in (("cpu", ours), (given.device, theirs)):
            print(f"  {device}: error {error:.2f} dB, {1e3 * seconds:.0f} ms for a training step")
    return all_agree


if __name__ == "__main__":
    sys.exit(0 if _main() else 1)
