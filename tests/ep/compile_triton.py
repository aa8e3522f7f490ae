"""Compile each Triton kernel for a GPU that is not there, and print the shared memory that it needs.

`python -m tests.ep.compile_triton 80` does so for sm_80. It must run without TRITON_INTERPRET.
"""

import os
import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

import torch_csep as csep
from torch_csep.ep.kernels.gpu import solvers


def compile_in_place_of_launch(kernel, programs, *arguments, num_warps=4, **constants):
    signature = dict(zip(kernel.arg_names, map(mangle_type, arguments), strict=False))
    source = ASTSource(kernel, signature | dict.fromkeys(constants, "constexpr"), constants)
    options = {"num_warps": num_warps, "num_stages": 1}
    compiled = triton.compile(source, GPUTarget("cuda", int(sys.argv[1]), 32), options)
    print(kernel.__name__, compiled.metadata.shared, flush=True)


def train(F, rho, **options):
    """The forward kernel leaves its signals to torch, and the backward one gives zeros or worse."""
    layer = csep.EPLayer(F, rho, 1.0, 0.1, **options)
    y = (F[:, :3].sum(-1) + 0.1 * torch.randn(len(F))).requires_grad_()
    mean = layer(y)
    mean.sum().backward()
    return layer, y


def main():
    torch.manual_seed(0)
    os.environ["TORCH_CSEP_KERNELS"] = "triton"
    solvers._launch = compile_in_place_of_launch
    random = torch.randn(72, 100) / 8
    smooth = random + random.roll(1, -1)
    for slab, rho in [("gaussian", 0.3), ("nonnegative", 0.05)]:
        train(random, rho, slab=slab)
        train(smooth, rho, slab=slab)


if __name__ == "__main__":
    main()
