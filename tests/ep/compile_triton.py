"""Compile each Triton kernel for a GPU that is not there, and print its need of shared memory.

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
from torch_csep.ep.kernels.adjoints import SetPoint
from torch_csep.ep.kernels.gpu import solvers


def compile_in_place_of_launch(kernel, programs, *arguments, num_warps=4, **constants):
    """A forward kernel that does nothing leaves its signals to the torch code."""
    signature = dict(zip(kernel.arg_names, map(mangle_type, arguments), strict=False))
    source = ASTSource(kernel, signature | dict.fromkeys(constants, "constexpr"), constants)
    options = {"num_warps": num_warps, "num_stages": 1}
    compiled = triton.compile(source, GPUTarget("cuda", int(sys.argv[1]), 32), options)
    print(kernel.__name__, compiled.metadata.shared, flush=True)


def main():
    torch.manual_seed(0)
    os.environ["TORCH_CSEP_KERNELS"] = "triton"
    solvers._launch = compile_in_place_of_launch
    random = torch.randn(72, 100) / 8
    for F, rho, options in [
        (random, 0.1, {"slab": "mixture", "scale": [0.5, 1.0]}),
        (random + random.roll(1, -1), 0.3, {"slab": "nonnegative"}),
    ]:
        y = (F[:, :3].sum(-1) + 0.1 * torch.randn(72)).requires_grad_()
        csep.EPLayer(F, rho, noise_std=0.1, **options)(y).sum().backward()
    one, row = torch.ones(1, 1).double(), torch.ones(1, 100)
    point = SetPoint(row, row, row.double(), row, one, one, one > 0)
    gram = torch.eye(100)[None], row.double()
    solvers.triton_set_slopes(one, [one] * 4, 0, *gram, point, solvers.MOST_SLOTS)


if __name__ == "__main__":
    main()
