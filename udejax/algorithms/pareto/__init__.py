"""For `pareto`: searching along the front of several goals."""
