"""Where to refine, and when to stop, for `control_adapt_rtol`. `solve.rounds` is the loop."""
