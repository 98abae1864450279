"""The parts of DE (selection, mutation, crossover, repair, adaptation), and drawing points."""
