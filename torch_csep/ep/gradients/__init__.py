"""Derivatives of the answer, by implicit differentiation of the fixed point."""
