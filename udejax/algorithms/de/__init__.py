"""Differential evolution: the paper's algorithms, our own, and two winners of competitions."""
