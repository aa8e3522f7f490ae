import gc
import os

import pyro
import pytest
import torch
from hypothesis import settings

from torch_csep import problems
from torch_csep.ep import prepared

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if not torch.cuda.is_available():  # Triton reads this when it is imported
    os.environ["TRITON_INTERPRET"] = "1"

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    """The imported libraries hold a million objects, which each full collection would visit."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _fresh_state():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()


@pytest.fixture
def without_kernels(monkeypatch):
    monkeypatch.setenv("TORCH_CSEP_KERNELS", "off")


@pytest.fixture
def factorised(monkeypatch):
    """The count of matrices in each factorisation."""
    counts, whiten = [], prepared.whiten_in_cpp

    def counted(F, *rest):
        counts.append(len(F))
        return whiten(F, *rest)

    monkeypatch.setattr(prepared, "whiten_in_cpp", counted)
    return counts


@pytest.fixture
def noisy():
    """Three signals of four non-zeros under a 20 x 40 matrix, with noise 0.1."""
    return problems.draw(20, 40, 0.1, 0.1, batch=3, seed=1)


@pytest.fixture
def clean():
    """The same without noise."""
    return problems.draw(20, 40, 0.1, batch=3, seed=1)
