"""`least_squares`, and the errors of its parameters."""
