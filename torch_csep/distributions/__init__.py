"""Pyro distributions. Import them from `torch_csep`."""
