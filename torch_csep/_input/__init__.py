"""Checks of what the user passed, and its way into the engine."""
