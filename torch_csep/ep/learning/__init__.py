"""Learning the prior and the noise: the step inside each sweep, and the search around it."""
