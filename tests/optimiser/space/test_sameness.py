"""Two settings are the same if they differ only by rounding, at any scale."""

import numpy as np
import pandas as pd
import pytest

from almab import Choice, Integer, Levels, Real, Study
from almab._optimiser.space.space import Space

FACTORS = {
    "tiny": Real(1e-15, 3e-15),
    "huge": Real(-1e18, 1e18),
    "rate": Real(1e-12, 1e3, log=True),
    "kind": Choice(["a", "b"]),
    "dose": Real(0, 1, when="kind == 'b'"),
}
# One part in 1e8 of each range. That of the log factor is a ratio.
TOLERANCES = np.array([2e-23, 2e10, np.log(1e15) * 1e-8, 0, 1e-8])


def jittered(rng, codes):
    """Copies whose values move by nothing, by a little under the tolerance, or by a little over it."""
    shifts = TOLERANCES * rng.choice([0, 0.45, -0.45, 0.95, 1.1], codes.shape, p=[0.3, 0.2, 0.2, 0.15, 0.15])
    moved = codes + shifts
    moved[:, 2] = codes[:, 2] * np.exp(shifts[:, 2])
    return moved


def same_by_brute_force(codes, others):
    a, b = codes.copy()[:, None], others.copy()[None]
    a[..., 2], b[..., 2] = np.log(a[..., 2]), np.log(b[..., 2])
    return ((np.abs(a - b) <= TOLERANCES) | (np.isnan(a) & np.isnan(b))).all(axis=2)


@pytest.mark.parametrize("seed", range(5))
def test_sameness_agrees_with_comparing_every_pair(seed):
    rng = np.random.default_rng(seed)
    space = Space(FACTORS)
    # Few values for each factor, so that many settings agree in all factors but one.
    settings = space.without_inactive(space.draw(rng.choice([0, 0.3, 1], (400, 5))))
    codes, others = jittered(rng, settings), jittered(rng, settings[:150])

    expected = same_by_brute_force(codes, others).any(axis=1)
    assert 50 < expected.sum() < 350
    assert space.is_among(codes, others).tolist() == expected.tolist()
    repeats = np.tril(same_by_brute_force(codes, codes), -1).any(axis=1)
    np.testing.assert_array_equal(space.without_repeats(codes), codes[~repeats])


@pytest.mark.parametrize(
    ("factor", "a", "b", "same"),
    [
        (Real(0, 1), 0.33333333333, 0.33333333339, True),
        (Real(0, 1), 0.5, 0.500001, False),
        (Real(0, 100), 0.0, 1e-14, True),
        (Real(1e9, 1e9 + 1), 1e9 + 0.3, np.nextafter(1e9 + 0.3, 0), True),
        (Real(1e9, 1e9 + 1), 1e9 + 0.3, 1e9 + 0.3001, False),
        (Real(1e-12, 1, log=True), 1e-12, 1.001e-12, False),
        (Integer(0, 10**12), 5, 6, False),
        (Integer(1, 10**12, log=True), 10**12, 10**12 - 1, False),
        (Levels([0, 1e-12, 1]), 0, 1e-12, False),
        (Levels([0.3]), 0.3, 0.1 + 0.2, True),
    ],
)
def test_the_tolerance_suits_the_factor(factor, a, b, same):
    assert Space({"x": factor}).is_among(np.array([[a]], float), np.array([[b]], float)).item() is same


def test_a_table_keeps_small_values_apart_and_merges_only_rounding():
    table = pd.DataFrame({"x": [0, 1e-12, 1e-11, 0.3, 0.1 + 0.2, 1]})
    assert Study(table).sample()["x"].tolist() == [0, 1e-12, 1e-11, 0.3, 1]


def test_no_recipe_comes_twice():
    space = dict.fromkeys("abc", Real(0, 100))
    study = Study(space, constraints=["a + b + c == 100", "a <= 100 / 3"], repeats=False)
    for _ in range(4):
        for trial in study.ask_batch(4):
            study.tell(trial.id, trial.params["a"] + 0.5 * trial.params["b"])
    assert not study.to_frame()[list("abc")].round(6).duplicated().any()
