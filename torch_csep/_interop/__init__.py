"""What the tools of torch, Pyro and TensorBoard need, and what stored files do."""
