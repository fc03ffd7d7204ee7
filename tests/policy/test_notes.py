"""What `auto` stores in a trial's note must stay readable, because stored studies hold it."""

from almab._policy.auto.fitting import Fit
from almab._policy.auto.model_selection import Form


def test_a_fit_keeps_its_stored_keys():
    stored = {
        "results": 12,
        "revision": 1,
        "form": ["matern52", 0.3],
        "wild": [9],
        "round": 4,
        "telling": True,
        "mode": [0.1, 0.2, 0.3, 0.4],
        "samples": [[0.5, 0.6, 0.7, 0.8]],
    }
    fit = Fit.from_json(stored)
    assert (fit.form, fit.outlier_ids, fit.turn, fit.has_signal) == (Form("matern52", 0.3), [9], 4, True)
    assert fit.to_json() == stored
