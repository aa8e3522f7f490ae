"""Learn features of distilgpt2's activations, beside a TopK autoencoder and OMP.

It needs `pip install transformers`, and downloads the model from Hugging Face. The text is the
reference manual that comes with Python.
"""

from pydoc_data.topics import topics

import numpy as np
import spams
import torch
from common import arguments, show_table
from torch import Tensor, nn
from torch.nn.functional import normalize
from transformers import AutoModel, AutoTokenizer

import torch_csep as csep

NAME, LAYER, CONTEXT = "distilbert/distilgpt2", 3, 128


def activations(count: int) -> Tensor:
    """(contexts, tokens, 768) the residual stream. A context's first token is an outlier."""
    text = " ".join(" ".join(dict.fromkeys(topics.values())).split())
    tokens = AutoTokenizer.from_pretrained(NAME)(text, verbose=False)["input_ids"][:count]
    contexts = torch.tensor(tokens[: len(tokens) // CONTEXT * CONTEXT]).view(-1, CONTEXT)
    model = AutoModel.from_pretrained(NAME).eval()
    model.h, model.ln_f = model.h[:LAYER], nn.Identity()
    with torch.no_grad():
        return torch.cat([model(x, use_cache=False)[0][:, 1:] for x in contexts.split(16)])


class TopK(nn.Module):
    """A sparse autoencoder that keeps its k largest units (Gao et al., 2024)."""

    def __init__(self, y: Tensor, atoms: int, k: int) -> None:
        super().__init__()
        self.k, self.offset = k, nn.Parameter(y.mean(0))
        self.F = nn.Parameter(normalize(torch.randn(y.shape[1], atoms), dim=0))
        self.encoder = nn.Linear(y.shape[1], atoms)
        self.encoder.weight.data.copy_(self.F.detach().T)

    def forward(self, y: Tensor) -> Tensor:
        units = self.encoder(y - self.offset).relu()
        values, places = units.topk(self.k)
        return torch.zeros_like(units).scatter(1, places, values)

    def fit(self, y: Tensor, steps: int) -> "TopK":
        optimiser = torch.optim.Adam(self.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, steps, pct_start=0.1)
        for _ in range(steps):
            batch = y[torch.randint(len(y), (512,))]
            optimiser.zero_grad()
            (self(batch) @ self.F.T + self.offset - batch).square().mean().backward()
            optimiser.step(), schedule.step()
            self.F.data = normalize(self.F.data, dim=0)
        return self.requires_grad_(False)


def omp(F: Tensor, y: Tensor, k: int) -> Tensor:
    return torch.tensor(
        spams.omp(
            np.asfortranarray(y.T), np.asfortranarray(F), L=k, eps=0.0, numThreads=1
        ).T.toarray()
    )


def compare(layer: csep.EPLayer, peer: TopK, test: Tensor) -> list[list[str]]:
    k, rows = peer.k, [["Atoms", "Codes", "Non-zeros", "Unexplained", "Atoms used"]]
    post, cap = layer(test, return_posterior=True), 3 * k // 2
    for model, name, method, codes in (
        (peer, "TopK autoencoder", "its encoder", peer(test)),
        (peer, "TopK autoencoder", "OMP", omp(peer.F, test - peer.offset, k)),
        (layer, "`learn_dictionary`", "OMP", omp(layer.F, test - layer.offset, k)),
        (layer, "`learn_dictionary`", f"`sparse({k})`", post.sparse(k)),
        (layer, "`learn_dictionary`", f"`sparse({cap})`", post.sparse(cap)),
        (layer, "`learn_dictionary`", "`sparse()`", post.sparse()),
    ):
        left = (test - model.offset - codes @ model.F.T).square().mean() / test.var(0).mean()
        count, used = (codes != 0).sum(1).float().mean(), codes.any(0).float().mean()
        rows.append([name, method, f"{count:.1f}", f"{left:.1%}", f"{used:.0%}"])
    return rows


def main() -> None:
    args = arguments(__doc__)
    tokens, atoms, k, steps = (4096, 128, 8, 100) if args.quick else (80_000, 1024, 32, 4000)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)  # Adam's moments of rare units would be very slow
    y = activations(tokens)
    y, held_out = y / y.std(), len(y) // 20
    test, train = y[:held_out].flatten(0, 1), y[held_out:].flatten(0, 1)

    layer = csep.learn_dictionary(train, atoms, nonzeros=k, offset=True, progress=False)
    peer = TopK(train, atoms, k).fit(train, steps)
    show_table(compare(layer, peer, test), args.out / "language_model.md")


if __name__ == "__main__":
    main()
