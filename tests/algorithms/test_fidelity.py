"""Mean errors on CEC 2014 at D = 10, beside those of Kitamura and Fukunaga (arXiv 2506.14425)."""

import pytest

from udejax import analysis, sweep

PAPER = {
    "ushade": {1: 0, 9: 2.28, 11: 26.3, 15: 0.452, 16: 0.668},
    "ude": {9: 1.13, 11: 153, 15: 1.19, 16: 0.852},
    "lshade": {1: 0, 9: 2.28, 11: 24.0, 15: 0.341, 16: 1.11},
}


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.long
def test_means_are_within_a_factor_of_two_of_the_papers(name, tmp_path, optimised):
    studies = sweep.plan(
        suite="cec2014",
        dim=10,
        functions=list(PAPER[name]),
        algorithm=name,
        runs=25,
        max_evals=200_000,
        record=False,
    )
    sweep.run(studies, tmp_path)
    runs = analysis.load(tmp_path)
    for function, mean in runs.groupby("function")["error"].mean().items():
        assert PAPER[name][function] / 2 <= mean <= 2 * PAPER[name][function], f"F{function}"
    assert runs["past_capacity"].sum() == 0
