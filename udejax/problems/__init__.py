"""The CEC 2014 and CEC 2022 benchmark suites in JAX."""

from udejax.problems.cec import Problem, cec2014, cec2022

__all__ = ["Problem", "cec2014", "cec2022"]
