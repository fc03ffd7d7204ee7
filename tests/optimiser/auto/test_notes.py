"""What `auto` stores in a trial's note must stay readable, because stored studies hold it."""

from almab._optimiser.auto.fitting import Fit
from almab._optimiser.auto.model_selection import Form

STORED = {
    "results": 12,
    "revision": 1,
    "form": ["matern52", "logarithm"],
    "wild": [9],
    "round": 4,
    "telling": True,
    "mode": [0.1, 0.2, 0.3, 0.4, 0.5],
    "samples": [[0.5, 0.6, 0.7, 0.8, 0.9]],
}


def test_a_fit_keeps_its_stored_keys():
    fit = Fit.from_json(STORED)
    assert (fit.form, fit.outlier_ids, fit.turn, fit.has_signal) == (Form("matern52", "logarithm"), [9], 4, True)
    assert fit.to_json() == STORED
    assert not fit.is_outdated(12, revision=1)


def test_a_fit_of_an_earlier_release_is_the_start_of_a_new_one():
    fit = Fit.from_json(STORED | {"form": ["matern52", 0.3], "mode": [0.1, 0.2, 0.3, 0.4], "samples": [[0.0] * 4]})
    assert (fit.form, fit.outlier_ids) == (Form("matern52", "saturating"), [9])
    assert fit.mode == [0.1, 0.2, 0.3, 0.4, 0]
    assert fit.is_outdated(12, revision=1)


def test_a_fit_with_a_warp_that_is_gone_is_the_start_of_a_new_one():
    fit = Fit.from_json(STORED | {"form": ["rbf", "steep shortfall"]})
    assert fit.form == Form("rbf", "saturating")
    assert fit.is_outdated(12, revision=1)
