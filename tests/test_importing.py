from helpers import python


def test_importing_is_light_and_changes_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import udejax
udejax.minimize, udejax.ushade, udejax.problems, udejax.Optimizer
heavy = {"pandas", "pyarrow", "matplotlib", "distributed", "rich", "loky", "jaxtyping", "minionpy"}
print(sorted(heavy & sys.modules.keys()), all(jax.config.values[k] == v for k, v in before.items()))
"""
    assert python("-c", program).strip() == "[] True"
