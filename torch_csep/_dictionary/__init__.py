"""Online EM for a dictionary: the stream of batches, one step, and the run."""
