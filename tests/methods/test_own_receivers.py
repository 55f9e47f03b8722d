"""Receivers of which the methods know nothing but their score, against closed forms near 1e-10."""

import pytest
from own_receivers import CASES
from support import assert_agrees

from torchfade import link_reliability


@pytest.mark.parametrize("name", CASES)
def test_a_users_receiver_meets_its_closed_form(name):
    link, snr_db, exact = CASES[name]
    answer = link_reliability(link, snr_db=snr_db, rel_error=0.2)
    assert 1e-11 < exact < 1e-9
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], exact)
