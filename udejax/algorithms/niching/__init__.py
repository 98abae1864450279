"""For `optima`: finding each basin, and refining its minimum."""
