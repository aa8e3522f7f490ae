"""Exact calculations on a support, which is a set of columns."""
