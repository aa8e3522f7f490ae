"""The manual's recipe for an autoencoder's decoder, on a real one of sparsify's."""

import re
from pathlib import Path

import pytest
import torch

import torch_csep as csep
from torch_csep import problems

PAGE = Path(__file__).parents[2] / "docs" / "dictionaries.md"


def test_the_recipe_learns_the_values_behind_the_activations():
    sparsify = pytest.importorskip("sparsify")
    sae = sparsify.SparseCoder(64, sparsify.SparseCoderConfig(num_latents=256, k=8))
    w = 2 * problems.signal(256, 4 / 256, batch=4096).abs().float()
    with torch.no_grad():
        sae.b_dec.normal_()
        activations = w @ sae.W_dec + sae.b_dec + 0.05 * torch.randn(4096, 64)
    names = {"csep": csep, "torch": torch, "sae": sae, "activations": activations}
    exec(re.search(r"```py\n(.*?)```", PAGE.read_text(), re.DOTALL)[1], names)
    layer = names["layer"]
    learned = [x.item() for x in (layer.rho, layer.scale, layer.noise_std)]
    assert learned == pytest.approx([4 / 256, 2, 0.05], rel=0.25)
    assert problems.nmse_db(names["codes"], w[:64]) < -25
