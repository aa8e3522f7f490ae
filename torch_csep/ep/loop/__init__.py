"""The iteration: one sweep, when to stop, and the schedule of each method."""
