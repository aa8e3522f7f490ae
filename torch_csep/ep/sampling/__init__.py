"""The exact posterior, by a Markov chain over supports with the non-zeros integrated out."""
