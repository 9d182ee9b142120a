"""The problem, the solver, their state, and the one loop that runs them."""
