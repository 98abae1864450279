"""Where host evaluations run. What a worker loads of this imports no JAX, so it starts fast."""
