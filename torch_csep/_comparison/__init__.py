"""EP beside Pyro's methods and the sampler, on one problem."""
