"""One call to the solver: its options, the state of a layer, and what it reports."""
