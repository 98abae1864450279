"""`pareto`, and the front that it gives."""
