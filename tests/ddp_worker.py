"""One of two gloo ranks: saves its DDP gradients beside those of a single process."""

import copy
import os
import sys
from pathlib import Path

import torch
from torch import distributed

import torch_csep as csep


def loss(module, y):
    """Two forward passes before one backward pass."""
    return module(y).square().mean() + module(2 * y, return_posterior=True).free_energy.mean()


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    F, y, _ = csep.problems.draw(20, 40, 0.1, 0.1, batch=4, seed=1)
    pairs = []
    for learn in (("rho", "noise_std"), ("F", "scale")):
        alone = csep.EPLayer(F, noise_std=0.2, learn=learn, tol=1e-10)
        shared = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
        loss(alone, y).backward()
        loss(shared, y.chunk(2)[rank]).backward()
        pairs += [
            (a.grad, b.grad) for a, b in zip(shared.parameters(), alone.parameters(), strict=True)
        ]
    torch.save(pairs, folder / f"{rank}.pt")
    distributed.destroy_process_group()
