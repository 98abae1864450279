"""SciPy's own tests of `differential_evolution`, from its wheel, against the drop-in."""

import inspect

import pytest

from udejax.compat import differential_evolution

theirs = pytest.importorskip("scipy.optimize.tests.test__differential_evolution")
Suite = theirs.TestDifferentialEvolutionSolver

# docs/scipy.md says why.
DIFFERENT = {"test_integrality", "test_intermediate_result", "test_vectorized"}
# Each compiles for a shape of its own, and adds nothing to L1, L3 and L4.
ALIKE = {f"test_L{number}" for number in (2, 5, 6, 7, 8, 9)}
PUBLIC = [
    name
    for name, test in vars(Suite).items()
    if name.startswith("test")
    and "differential_evolution" in (source := inspect.getsource(test))
    and "DifferentialEvolutionSolver" not in source
    and name not in DIFFERENT | ALIKE
]
pytestmark = pytest.mark.long


@pytest.mark.filterwarnings("ignore:udejax ignores")
@pytest.mark.parametrize("name", PUBLIC)
def test_scipys(name, monkeypatch):
    monkeypatch.setattr(theirs, "differential_evolution", differential_evolution)
    suite = Suite()
    suite.setup_method()
    try:
        getattr(suite, name)()
    finally:
        suite.teardown_method()
