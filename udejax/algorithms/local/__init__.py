"""Local searches: BFGS, SQP, Optax's optimisers, and a scan of each variable."""
