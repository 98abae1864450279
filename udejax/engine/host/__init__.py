"""The host driver: Python evaluates the points, and the search takes a step for each batch."""
