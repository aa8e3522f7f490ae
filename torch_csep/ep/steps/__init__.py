"""The steps that plans are made of. Each is defined by its torch code."""
