"""Earlier campaigns and blocks, as a user meets them."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from almab import GP, Block, Bound, Choice, Integer, Levels, Notice, Real, Response, Study
from almab._optimiser.views.plots import PLOTS

SQUARE = {"x": Real(0, 1), "y": Real(0, 1)}
PEAK = {"x": 0.7, "y": 0.3}

pytestmark = pytest.mark.filterwarnings("ignore::almab.Notice")


def hill(x, y, **_):
    return 100 * np.exp(-((x - 0.7) ** 2 + (y - 0.3) ** 2) / 0.2)


def campaign(count=40, seed=0):
    table = pd.DataFrame(np.random.default_rng(seed).random((count, 2)), columns=["x", "y"])
    return table.assign(value=hill(table["x"], table["y"]))


def taught(earlier, space=SQUARE, **options):
    study = Study(space, **options)
    study.learn_from(earlier)
    return study


def run(study, batches, measure=hill):
    for _ in range(batches):
        for trial in study.ask_batch(4):
            study.tell(trial.id, measure(**trial.params))
    return study


def distance(params):
    return np.hypot(params["x"] - PEAK["x"], params["y"] - PEAK["y"])


# Earlier campaigns


def test_the_first_suggestion_follows_the_campaign_whatever_its_scale():
    table = campaign()
    first = taught(table).ask().params
    assert distance(first) < 0.15
    assert taught(table.assign(value=np.log(table["value"]) * 1e-6 - 3)).ask().params == first
    assert taught(table.assign(value=-table["value"]), goal="minimize").ask().params == first


def test_a_study_that_is_declared_exact_advises_from_a_campaign_alone():
    assert distance(taught(campaign(), surrogate=GP(noise_sd=0)).recommend().params) < 0.15


def test_earlier_results_are_not_trials():
    table = pd.DataFrame({"x": [1, 2, 3, 4, 5], "value": [1.0, 4, 1e6, 5, 2]})
    study = taught(table, {"x": Integer(1, 5)}, repeats=False, budget=5)
    assert study.to_frame().empty
    assert study.front().empty
    assert study.suspects().empty
    assert study.history()["event"].tolist() == ["learn"]
    assert sorted(trial.params["x"] for trial in study.ask_batch(5)) == [1, 2, 3, 4, 5]


def test_a_study_teaches_as_its_table_does():
    earlier = Study(SQUARE, goal={"yield": "maximize"})
    table = campaign()
    for row in table.to_dict("records"):
        earlier.add({"x": row["x"], "y": row["y"]}, row["value"])
    earlier.withdraw(earlier.add({"x": 0, "y": 1}, 1e4).id)
    earlier.add_pending({"x": 1, "y": 1})
    assert taught(earlier).ask_batch(3) == taught(table).ask_batch(3)


def test_a_reopened_or_restarted_study_keeps_its_campaigns(tmp_path):
    study = taught(campaign(), path=tmp_path / "study")
    first = study.restarted(4, 0).ask()
    assert study.ask() == first
    run(study, 1).learn_from(campaign(seed=1), "second")
    study.save(tmp_path / "moved")
    assert Study.open(tmp_path / "study").ask_batch(4) == study.ask_batch(4)


def test_each_campaign_is_judged_by_the_study_s_own_results():
    study = Study(SQUARE)
    shuffled = campaign(seed=2)
    study.learn_from(campaign(), "same")
    study.learn_from(campaign(seed=1).eval("value = -value"), "reversed")
    study.learn_from(shuffled.assign(value=np.random.default_rng(0).permutation(shuffled["value"])), "shuffled")
    assert study.groups()["verdict"].eq("too early to say").all()
    for row in campaign(12, seed=3).to_dict("records"):
        study.add({"x": row["x"], "y": row["y"]}, row["value"])
    effects = study.groups().set_index("group")
    assert effects.loc[["same", "reversed"], "verdict"].tolist() == ["alike", "opposite"]
    assert abs(effects.loc["shuffled", "effect"]) < 0.6 < effects.loc["same", "effect"]


def test_a_reversed_campaign_is_overcome_and_the_plot_says_that_it_did_not_help():
    study = run(taught(campaign().eval("value = -value")), 4)
    assert distance(study.recommend().params) < 0.1
    assert "did not help" in study.plot("groups").axes[0].get_title()


def test_plates_overcome_a_reversed_campaign_in_the_factor_that_they_share():
    study = taught(campaign().eval("value = -value"))
    for _ in range(4):
        for trial in study.ask_batch(6, same=["x"]):
            study.tell(trial.id, hill(**trial.params))
    assert distance(study.recommend().params) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_the_search_leaves_an_option_that_was_best_earlier_and_is_now_dead(seed):
    earlier = campaign(36, seed).assign(k=list("abc") * 12)
    earlier["value"] *= earlier["k"].map({"a": 1, "b": 0.6, "c": 0.5})
    rng = np.random.default_rng(seed)

    def measure(x, y, k):
        return (0 if k == "a" else hill(x, y)) + rng.normal(0, 0.5)

    study = run(taught(earlier, SQUARE | {"k": Choice(list("abc"))}, seed=seed), 5, measure)
    assert study.recommend().params["k"] != "a"


def test_a_campaign_may_lack_a_factor_and_have_other_ranges_and_options():
    table = campaign(60).assign(solvent=["water", "ethanol", "retired"] * 20)
    space = {"x": Real(0.5, 2), "y": Real(0, 0.6), "solvent": Choice(["water", "ethanol", "new"]), "z": Real(0, 1)}
    with pytest.warns(Notice) as notices:
        study = taught(table, space)
    assert ["'retired'" in str(notices[0].message), "no column 'z'" in str(notices[1].message)] == [True, True]
    assert distance(study.ask().params) < 0.2
    along_z = study.predict(pd.DataFrame({"x": 0.7, "y": 0.3, "solvent": "new", "z": [0, 0.5, 1]}))
    assert along_z["mean"].nunique() == 1


def test_a_campaign_outlasts_a_change_of_space():
    study = taught(campaign())
    study.change_space({"x": Levels([0.1, 0.7, 5]), "y": Real(0.01, 1, log=True), "k": Choice(["a", "b"])})
    assert study.ask().params["x"] == 0.7


def test_without_results_advice_is_in_the_campaign_s_units_and_says_so():
    with pytest.warns(Notice, match="earlier campaigns alone"):
        best = taught(campaign()).recommend()
    assert distance(best.params) < 0.15
    assert 70 < best.mean < 130
    assert "units of 'campaign 1'" in best.notes[0]


@pytest.mark.parametrize("offset", [0, 273])
def test_before_any_result_a_limit_in_unknown_units_neither_crowds_a_batch_nor_gets_a_probability(offset):
    table = campaign().assign(dirt=lambda frame: offset + frame["x"])
    study = taught(table, goal={"value": "maximize", "dirt": Response(at_most=0.5)})
    best = study.recommend()
    assert np.isnan(best.probability)
    assert offset or 0.4 < best.params["x"] < 0.6
    batch = pd.DataFrame([trial.params for trial in study.ask_batch(4)])
    assert pdist(batch).min() > 0.04
    assert offset or batch["x"].max() < 0.55


def test_a_goal_s_limit_far_beyond_the_campaign_does_not_hide_its_advice():
    assert distance(taught(campaign(), goal=Response("maximize", at_least=5000)).ask().params) < 0.15


def test_two_goals_are_balanced_from_a_campaign_alone():
    table = campaign().assign(dirt=lambda frame: frame["x"])
    best = taught(table, goal={"value": "maximize", "dirt": "minimize"}).recommend()
    assert 0.1 < best.params["x"] < 0.6


def test_long_names_that_differ_only_in_the_middle_are_told_apart_in_the_plot():
    study = Study(SQUARE)
    for letter in "AB":
        study.learn_from(campaign(), f"Suzuki coupling of substrate {letter} in the pilot plant")
    labels = [label.get_text() for label in study.plot("groups").axes[0].get_yticklabels()]
    assert labels == ["…A in the pilot plant (n = 40)", "…B in the pilot plant (n = 40)"]


def test_a_limit_is_judged_in_the_study_s_own_units():
    table = campaign().assign(dirt=lambda frame: 1000 * frame["x"])
    goal = {"value": "maximize", "dirt": Response(at_most=0.5)}
    study = run(taught(table, goal=goal), 4, lambda x, y: {"value": hill(x, y), "dirt": x})
    best = study.recommend().params
    assert 0.4 < best["x"] <= 0.5


@pytest.mark.parametrize("kind", ["failed", "failed, and nothing else", "must_pass"])
def test_the_first_runs_keep_away_from_where_earlier_ones_went_wrong(kind):
    table = campaign(60)
    is_sound = table["x"] < 0.5
    if kind == "failed, and nothing else":
        table["value"] = 1.0
    if kind.startswith("failed"):
        study = taught(table.assign(state=np.where(is_sound, "done", "failed")))
    else:
        study = taught(table.assign(ok=is_sound), goal={"value": "maximize", "ok": Response(must_pass=True)})
    assert all(trial.params["x"] < 0.52 for trial in study.ask_batch(4))
    if kind != "failed, and nothing else":
        assert study.recommend().probability > 0.8


def test_a_batch_that_fails_does_not_send_the_next_to_where_earlier_runs_failed():
    table = campaign(60)
    study = taught(table.assign(state=np.where(table["x"] < 0.8, "done", "failed")), SQUARE | {"day": Block()})
    for trial in study.ask_batch(4):
        study.fail(trial.id, "The pump broke.")
    assert all(trial.params["x"] < 0.85 for trial in study.ask_batch(4))
    assert study.groups()["verdict"].tolist() == ["too early to say"]


def test_earlier_failures_do_not_make_the_first_runs_try_every_option():
    table = campaign(90).assign(k=list("abc") * 30)
    table["state"] = np.where(table["k"] == "b", "done", "failed")
    study = taught(table, SQUARE | {"k": Choice(list("abc"))})
    assert [trial.params["k"] for trial in study.ask_batch(4)] == ["b"] * 4


def test_a_campaign_may_lack_a_response_and_a_plate_follows_it():
    study = taught(campaign(), goal={"value": "maximize", "cost": "minimize"})
    plate = study.ask_batch(4, same=["x"])
    assert len({trial.params["x"] for trial in plate}) == 1
    assert abs(plate[0].params["x"] - PEAK["x"]) < 0.2
    for trial in plate:
        study.tell(trial.id, {"value": hill(**trial.params), "cost": trial.params["y"]})
    study.ask_batch(4, same=["x"])
    assert study.groups()["response"].tolist() == ["value"]


def test_a_loose_bound_is_not_taken_for_a_high_result():
    table = pd.DataFrame({"x": range(7), "value": [1, 5, 9, 5, 2, 1, Bound(at_most=100)]})
    assert taught(table, {"x": Integer(0, 6)}).ask().params == {"x": 2}


def test_thousands_of_earlier_results_are_used():
    table = campaign(3000)
    table["value"] += np.random.default_rng(1).normal(0, 30, len(table))
    assert distance(taught(table).recommend().params) < 0.1


def test_a_name_that_is_given_again_replaces_its_campaign():
    study = Study(SQUARE)
    study.learn_from(campaign().eval("value = -value"), "old")
    with pytest.warns(Notice, match="replaces"):
        study.learn_from(campaign(), "old")
    assert study.ask() == taught(campaign()).ask()


@pytest.mark.parametrize(
    ("earlier", "message"),
    [
        ([1, 2], "a Study or a DataFrame"),
        (campaign().rename(columns={"value": "Value"}), "none of the responses.*Did you mean 'Value'"),
        (campaign()[["value"]], "none of the factors"),
        (campaign(1), "1 finished runs"),
        (campaign().assign(value=3), "all the same"),
        (campaign().assign(x="hot"), "'x' in row 0 of earlier must be a finite number"),
        (campaign().assign(value="high"), "'value' in row 0 of earlier must be a number"),
        (pd.concat([campaign(), campaign()["x"]], axis=1), "two columns called 'x'"),
    ],
)
def test_a_bad_campaign_is_refused_and_changes_nothing(earlier, message):
    study = Study(SQUARE)
    with pytest.raises(ValueError, match=message):
        study.learn_from(earlier)
    assert study.history().empty


def test_the_paper_s_method_refuses_both_by_name():
    with pytest.raises(ValueError, match="learn_from: not in the paper's method"):
        taught(campaign(), method="paper")
    with pytest.raises(ValueError, match="Block 'day': not in the paper's method"):
        Study(SQUARE | {"day": Block()}, method="paper")


# Blocks


def with_shifts(shifts, per_day, **options):
    study = Study(SQUARE | {"day": Block()}, **options)
    rng = np.random.default_rng(0)
    for day, shift in enumerate(shifts):
        for x, y in rng.random((per_day, 2)):
            study.add({"x": x, "y": y, "day": day}, hill(x, y) + shift + rng.normal())
    return study


@pytest.mark.parametrize(("size", "per_day", "goal"), [(1, 10, "maximize"), (30, 10, "minimize"), (1, 140, "map")])
def test_shifts_are_reported_and_predictions_are_for_a_typical_block(size, per_day, goal):
    shifts = size * np.array([-40.0, 10, 50, -20])
    study = with_shifts(shifts, per_day, goal=goal)
    assert study.groups()["effect"].to_numpy() == pytest.approx(shifts, abs=3)
    assert study.groups()["verdict"].tolist() == ["reads low", "reads high", "reads high", "reads low"]
    peak = pd.DataFrame([PEAK])
    assert study.predict(peak)["mean"].item() == pytest.approx(100, abs=6)
    assert study.predict(peak, reading=True)["sd"].item() > 15 * size
    assert study.suspects().empty
    left_out = study.leave_one_out()
    assert (left_out["mean"] - left_out["value"]).abs().median() < 4


def test_shifts_sum_to_zero_in_the_user_s_units_also_under_a_warp():
    study = Study(SQUARE | {"day": Block()})
    rng = np.random.default_rng(0)
    values = []
    for day, factor in enumerate([0.5, 1, 2]):
        for x, y in rng.random((12, 2)):
            values.append(np.exp(8 * x + y))
            study.add({"x": x, "y": y, "day": day}, factor * values[-1])
    expected = np.mean(values) * (np.array([0.5, 1, 2]) - 3.5 / 3)
    assert study.groups()["effect"].to_numpy() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("shifts", [[0, 0, 0], [0] * 6, [3, -3, 0, 3, -3, 0, 3, -3]])
def test_the_effect_of_a_factor_that_a_plate_shares_is_not_taken_for_the_plates_shifts(shifts):
    study = Study(SQUARE | {"plate": Block()})
    rng = np.random.default_rng(0)
    for plate, (x, shift) in enumerate(zip(np.linspace(0, 1, len(shifts)), shifts, strict=True)):
        for y in rng.random(4):
            study.add({"x": x, "y": y, "plate": plate}, 100 * x + shift + rng.normal())
    ends = study.predict(pd.DataFrame({"x": [0, 1], "y": 0.5}))
    assert ends["mean"].to_numpy() == pytest.approx([0, 100], abs=5)
    assert study.groups()["effect"].abs().max() < 5


def test_a_daily_shift_does_not_mislead_the_search():
    study = Study(SQUARE | {"day": Block()})
    for day, shift in enumerate([0, -60, 50, -30, 80, 0]):
        for trial in study.ask_batch(4, same=["day"]):
            study.tell(trial.id, hill(**trial.params) + shift, {"day": day})
    best = study.recommend().params
    assert list(best) == ["x", "y"]
    assert distance(best) < 0.05


def test_a_label_has_one_spelling_however_it_comes(tmp_path):
    study = Study(SQUARE | {"day": Block()}, path=tmp_path / "study", surrogate=GP("rbf", 0.3, 900.0, 1.0))
    monday = datetime.date(2026, 3, 2)
    trial = study.ask(fixed={"day": monday})
    assert trial.params["day"] == "2026-03-02"
    study.tell(trial.id, 1.0)
    study.tell(study.ask().id, {"value": 2.0, "day": monday})
    study.tell(study.ask().id, 3.0, {"day": pd.Timestamp(monday)})
    study.add(PEAK | {"day": np.datetime64("2026-03-02")}, 4.0)
    study.add(PEAK | {"day": 7.0}, 5.0)
    study.correct(study.add(PEAK | {"day": "slip"}, 6.0).id, params={"day": np.int64(7)})
    with pytest.warns(Notice, match="without a label for the block 'day'"):
        study.add(PEAK | {"day": pd.NaT}, 7.0)
    with pytest.raises(ValueError, match="label of the block 'day'"):
        study.add(PEAK | {"day": [1]}, 8.0)

    reopened = Study.open(tmp_path / "study")
    assert reopened.factors["day"] == Block()
    assert reopened.to_frame()["day"].tolist()[:6] == ["2026-03-02"] * 4 + [7, 7]
    counts = reopened.groups().set_index("group")["results"].to_dict()
    assert counts == {"2026-03-02": 4, "7": 2, "(no label)": 1}


def test_a_block_can_be_added_or_take_the_place_of_a_measured_choice_but_not_be_dropped():
    study = Study(SQUARE | {"day": Choice(["Mon", "Tue"], measured=True)})
    study.add(PEAK | {"day": "Mon"}, 1.0)
    study.change_space(SQUARE | {"day": Block(), "operator": Block()}, earlier={"operator": "first"})
    study.add(PEAK | {"day": "Wed", "operator": "second"}, 2.0)
    assert study.groups()["group"].tolist() == ["Mon", "Wed", "first", "second"]
    with pytest.raises(ValueError, match="'operator' must stay a Block"):
        study.change_space(SQUARE | {"day": Block()})


@pytest.mark.parametrize("kind", sorted(set(PLOTS) - {"triangle", "front", "timeline"}))
def test_every_picture_allows_for_blocks_and_campaigns(kind):
    study = with_shifts([-20, 20], 5)
    study.learn_from(campaign())
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        figure = study.plot(kind)
    assert any(axes.has_data() for axes in figure.axes)


def test_a_campaign_in_other_units_than_the_physical_range_still_points_the_way():
    earlier = campaign().assign(value=lambda table: 1000 * table["value"])
    first = taught(earlier, goal=Response("maximize", low=0, high=100)).ask().params
    assert hill(**first) > 80


def test_a_campaign_that_is_given_twice_without_a_name_counts_once():
    study = taught(campaign())
    study.learn_from(campaign())
    study.learn_from(campaign(seed=1))
    assert study.groups()["group"].tolist() == ["campaign 1", "campaign 2"]


def test_the_states_of_an_earlier_table_are_read_in_any_case_or_refused():
    states = ["Withdrawn", " Pending", *["Done"] * 8]
    assert taught(campaign(10).assign(state=states)).groups()["results"].tolist() == [8]
    with pytest.raises(ValueError, match="state in row 0.*'crashed'"):
        taught(campaign(10).assign(state="crashed"))


def test_a_campaign_that_never_meets_a_limit_is_queried():
    with pytest.warns(Notice, match="none of its results meets the limit"):
        taught(campaign(), goal=Response("maximize", at_least=500))


def test_an_empty_column_of_a_campaign_is_queried():
    with pytest.warns(Notice, match="column 'y' is empty"):
        taught(campaign().assign(y=np.nan))


def test_a_date_is_one_block_however_it_is_typed():
    study = Study(SQUARE | {"day": Block()})
    for day in (np.datetime64("2026-03-02", "ns"), datetime.date(2026, 3, 2), " 2026-03-02 00:00:00"):
        study.tell(study.ask().id, {"value": 1.0, "day": day})
    assert study.to_frame()["day"].tolist() == ["2026-03-02"] * 3


@pytest.mark.parametrize("seed", range(3))
def test_an_option_that_no_campaign_has_seen_is_tried(seed):
    earlier = campaign(36, seed).assign(k=list("abc") * 12)
    study = taught(earlier, SQUARE | {"k": Choice(list("abcde"))}, seed=seed)
    run(study, 4, lambda x, y, k: hill(x, y) * (1.3 if k == "e" else 1))
    assert {"d", "e"} <= set(study.to_frame()["k"])


@pytest.mark.parametrize(("old_edge", "edge", "least", "most"), [(0.95, 0.45, 0.3, 0.45), (0.4, 0.95, 0.6, 0.8)])
def test_the_study_s_own_runs_overrule_an_edge_that_has_moved(old_edge, edge, least, most):
    found = []
    for seed in range(5):
        table = campaign(40, seed)
        study = taught(table.assign(state=np.where(table["x"] < old_edge, "done", "failed")), seed=seed)
        run(study, 6, lambda x, y: hill(x, y) if x < edge else np.nan)
        found.append(least < study.recommend().params["x"] < most)
    assert sum(found) >= 4
