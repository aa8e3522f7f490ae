"""The iteration: one sweep, the step rule, a step of EM, and the loop around them."""
