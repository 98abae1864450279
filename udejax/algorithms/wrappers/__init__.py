"""Algorithms that are built around others."""
