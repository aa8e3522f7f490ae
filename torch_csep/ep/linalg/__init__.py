"""Batches and linear algebra. Nothing here knows about EP."""
