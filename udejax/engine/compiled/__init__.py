"""The compiled driver: the function and the search in one loop."""
