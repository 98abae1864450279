"""For costly functions: a Gaussian process picks each point."""
