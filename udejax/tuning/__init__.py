"""Tuning an outside program. Only `search` imports JAX, so workers and the report start fast."""
