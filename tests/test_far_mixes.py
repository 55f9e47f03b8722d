import far_mixes
import pytest

QUICK, SLOW = [1, 2, 3, 4, 6, 7, 8, 9], [0, 5, *range(10, 21)]


@pytest.mark.parametrize("number", [*QUICK, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW)])
def test_a_random_mix_keeps_the_laws_of_the_far_tail(number):
    trial = far_mixes.trial(number)
    assert not trial.doubt and max(trial.misses) < 4, trial.line
