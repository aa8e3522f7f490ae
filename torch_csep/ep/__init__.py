"""The Expectation Propagation engine. Private, and it imports nothing but torch.

Every tensor here has a leading dimension of B signals, or of 1 for a value that they share.
"""
