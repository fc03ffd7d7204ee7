"""The promises of docs/storage.md, held on random studies whose methods are called in any order.

The oracle is `Plan`, which knows the rules as plain Python and shares no code with almab, and a dict of the
trials as they were reported. ALMAB_STUDIES=2000 makes a longer run, ALMAB_SEED another one, and
ALMAB_STEPS sets the most calls in a study.
"""

import itertools
import math
import os
import random
import shutil
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from almab import GP, Block, Bound, Choice, Integer, Levels, Notice, Real, Response, Study
from almab._optimiser.study.run import Run
from almab._optimiser.study.stopping import StoppingRules
from almab.core.virtual_clock import VirtualClock

NUMBERS = [
    Real(0, 10),
    Real(2, 7),
    Real(0.1, 10, log=True),
    Real(0, 10, step=2.5),
    Real(0.1, 0.7, step=0.2),
    Integer(0, 10, step=5),
    Integer(1, 9, log=True),
    Levels([0, 5, 10]),
    Levels([5]),
]
DESCRIPTORS = pd.DataFrame({"size": [1.0, 2.0, 4.0]}, ["none", "p", "q"])
FACTORS = {
    "a": [*NUMBERS, Choice([5, 10])],
    "b": NUMBERS,
    "k": [
        Choice(["none", "p"]),
        Choice(["q", "none"]),
        Choice(DESCRIPTORS.index, descriptors=DESCRIPTORS),
        Choice(["none", None, 4, 0.5, True]),
        Choice(["none", (64,), (64, 64)]),
    ],
    "dose": [Real(1, 3, when="k != 'none'"), Levels([1, 2], when="k != 'none'"), Levels([1, 3])],
    "room": [Real(15, 30, measured=True)],
    "dryer": [Levels([1, 2], when="room > 22")],
}
CONDITIONS = {"k != 'none'": lambda p: p["k"] != "none", "room > 22": lambda p: p["room"] > 22}
RULES = {
    "a > 6": lambda p: p["a"] > 6,
    "a < 4 and k == 'none'": lambda p: p["a"] < 4 and p["k"] == "none",
    "a * b > 30": lambda p: p["a"] * p["b"] > 30,
}
CONSTRAINTS = {
    "a + b == 10": lambda p, slack: abs(p["a"] + p["b"] - 10) <= slack,
    "a <= 10 / 3": lambda p, slack: p["a"] <= 10 / 3 + slack,
    "a <= b": lambda p, slack: p["a"] <= p["b"] + slack,
}
GOALS = [
    "maximize",
    "minimize",
    "map",
    Response(target=4),
    Response("maximize", low=0, high=100),
    {"size": "maximize", "size sd": "minimize"},
    {"yield": "maximize", "dirt": Response(at_most=5)},
    {"yield": "maximize", "stable": Response(must_pass=True)},
]
# Choosing is cheap under a fixed GP, which lets more sequences be tried.
METHODS = [("auto", None), ("auto", GP("rbf", 3.0, 9.0, 0.5)), ("paper", GP("rbf", 3.0, 9.0, 0.5))]
# Hypothesis favours small and repeated integers, which would make the same few studies again and again.
randoms = st.uuids().map(lambda uuid: random.Random(uuid.int))


def some_values(factor, rng=None):
    """Every value that a factor can take, or a few if it is continuous."""
    if isinstance(factor, Choice):
        return list(factor.options)
    if isinstance(factor, Levels):
        return list(factor.values)
    step = factor.step or (1 if isinstance(factor, Integer) else None)
    if step:
        return [round(factor.low + step * n, 9) for n in range(int((factor.high - factor.low) / step + 1e-9) + 1)]
    shares = [0, 0.25, 0.5, 1] if rng is None else [0, rng.random(), rng.random()]
    return [factor.low + share * (factor.high - factor.low) for share in shares]


def is_continuous(factor):
    return isinstance(factor, Real) and not factor.step


def equal(a, b):
    if isinstance(a, int | float) and isinstance(b, int | float):
        return math.isclose(a, b, rel_tol=0, abs_tol=1e-9)
    return a == b


@dataclass(frozen=True)
class Plan:
    """Today's factors and rules."""

    factors: dict
    rule: str | None = None
    rule_is_function: bool = False
    constraints: tuple = ()
    table: tuple | None = None

    @classmethod
    def drawn(cls, rng, names):
        factors = {name: rng.choice(FACTORS[name]) for name in names}
        constraints = tuple(rng.sample(list(CONSTRAINTS), rng.choice([0, 0, 1, 1, 2])))
        plan = cls(factors, rng.choice([None, None, *RULES]), rng.random() < 0.5, constraints)
        if rng.random() < 0.25 and "dryer" not in names:
            plan = replace(plan, table=tuple(plan.setting(rng, measured=False) for _ in range(rng.randint(3, 25))))
        return plan

    def arguments(self):
        return {
            "forbidden": RULES[self.rule] if self.rule and self.rule_is_function else self.rule,
            "constraints": list(self.constraints),
            "candidates": None if self.table is None else self.frame(self.table),
        }

    def frame(self, rows):
        names = [name for name in self.factors if name != "room"]
        columns = {name: [row.get(name, np.nan) for row in rows] for name in names}
        return pd.DataFrame({name: pd.Series(cells, dtype=object) for name, cells in columns.items()})

    def active(self, params):
        return {
            name: params[name]
            for name, factor in self.factors.items()
            if name in params and (not factor.when or CONDITIONS[factor.when](params))
        }

    def as_run(self, params):
        """The dryer was set or not by what was then known of the room, whatever was measured later."""
        others = self.active({name: value for name, value in params.items() if name != "dryer"})
        return others | {name: value for name, value in params.items() if name == "dryer"}

    def setting(self, rng, measured=True):
        params = self.active({name: rng.choice(some_values(f, rng)) for name, f in self.factors.items()})
        return {name: value for name, value in params.items() if measured or name != "room"}

    def objection(self, params):
        """Why a setting, with its measured factor, must not be tried. It is empty if the setting may be."""
        for name, factor in self.factors.items():
            if factor.measured:
                continue
            if (name in params) != (not factor.when or CONDITIONS[factor.when](params)):
                return f"{name} breaks its condition"
            if name in params and is_continuous(factor) and not factor.low <= params[name] <= factor.high:
                return f"{name} is out of range"
            if name in params and not is_continuous(factor):  # noqa: SIM102
                if not any(equal(params[name], value) for value in some_values(factor)):
                    return f"{name} cannot be set to that"
        if self.rule and RULES[self.rule](params):
            return "it is forbidden"
        # The rows of a table may miss a constraint by a thousandth of what its sum can vary.
        if not all(CONSTRAINTS[text](params, 1e-8 if self.table is None else 0.02) for text in self.constraints):
            return "it breaks a constraint"
        if self.table is not None and not any(self.same(params, self.active(row)) for row in self.table):
            return "it is no candidate"
        return ""

    def same(self, first, second):
        names = [name for name in self.factors if name != "room"]
        return all(equal(first.get(name, "absent"), second.get(name, "absent")) for name in names)

    def allowed_settings(self, room):
        """Different settings that are surely allowed. If no factor is continuous, these are all of them."""
        names = [name for name in self.factors if name != "room"]
        rows = self.table
        if rows is None:
            grid = itertools.product(*(some_values(self.factors[name]) for name in names))
            rows = [dict(zip(names, values, strict=True)) for values in grid]
        found = {}
        for row in rows:
            params = self.active(row | room)
            if not self.objection(params) and all(CONSTRAINTS[text](params, 0) for text in self.constraints):
                found[repr([params.get(name, "absent") for name in names])] = params
        return list(found.values())


@dataclass
class Reported:
    """A trial as the user knows it."""

    params: dict
    state: str = "pending"
    values: dict = field(default_factory=dict)
    sd: dict = field(default_factory=dict)
    metrics: dict = field(default_factory=dict)


class Campaign(RuleBasedStateMachine):
    counts = Counter()

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.path = self.folder / "study"
        self.trials = []
        self.arrivals = []
        self.counts_on_earlier = False

    def teardown(self):
        shutil.rmtree(self.folder)

    @initialize(rng=randoms)
    def create(self, rng):
        while not self.path.exists():
            self.plan = Plan.drawn(
                rng, ["a", "b", "k", *rng.choice([[], [], ["dose"], ["room"], ["room", "dryer"]])]
            )
            self.method, gp = rng.choice(METHODS)
            self.blocks = {"day": Block()} if rng.random() < 0.4 else {}
            self.repeats = rng.random() < 0.5
            options = {"repeats": self.repeats, "path": self.path, **self.plan.arguments()}
            try:
                first = Study(
                    self.plan.factors | self.blocks,
                    rng.choice(GOALS),
                    self.method,
                    2,
                    rng.randrange(9),
                    gp,
                    **options,
                )
            except ValueError:
                assert not self.path.exists()
        self.studies = [first, self.opened(self.path)]
        self.lacks_function = [False, False]
        self.responses = first.responses
        self.counts["studies"] += 1
        for _ in range(rng.choice([0, 2, 6])):
            self.add(0, rng)

    @rule(rng=randoms)
    def call_anything(self, rng):
        calls = [self.ask, self.ask, self.add, self.change_space, self.change_space, self.reopen, self.learn_from]
        if self.trials:
            calls += [self.correct, self.correct, self.withdraw]
        if self.trials and not self.in_state("withdrawn"):
            calls += [self.restore_an_older_copy]
        if self.in_state("pending"):
            calls += [self.tell, self.tell, self.tell, self.fail]
        if self.in_state("done") or self.counts_on_earlier:
            calls += [self.recommend]
        if "room" not in self.plan.factors:
            calls += [self.look_at_the_space, self.run_and_rerun]
        rng.choice(calls)(rng.randrange(2), rng)

    def opened(self, path):
        forbidden = self.plan.arguments()["forbidden"]
        return Study.open(path, forbidden=forbidden if callable(forbidden) else None)

    def attempt(self, call, *arguments, **options):
        """Return whether the call was accepted, and its answer or its error. A refusal must change nothing."""
        before = len(self.studies[0].history())
        try:
            answer = call(*arguments, **options)
        except ValueError as error:
            assert len(self.studies[0].history()) == before
            self.counts[f"{call.__name__} refused"] += 1
            return False, error
        self.counts[call.__name__] += 1
        return True, answer

    def result(self, rng):
        """Return a result's values, error bars and metrics."""
        values = {}
        for name, response in self.responses.items():
            number = round(rng.uniform(0, 10), 3)
            if response.must_pass:
                values[name] = rng.random() < 0.7
            elif self.method == "auto" and rng.random() < 0.2:
                values[name] = rng.choice([Bound(at_most=number), Bound(at_least=number)])
            else:
                values[name] = number
        first = next(iter(values))
        sd = {first: 0.25} if self.method == "auto" and rng.random() < 0.2 else {}
        return values, sd, rng.choice([{}, {}, {"epochs": 12, "tag": "=x"}, {"duration": 0.5}])

    def record(self, id, values, sd, metrics):
        trial = self.trials[id]
        trial.state = "done"
        trial.values = values
        trial.sd |= sd
        trial.metrics |= metrics
        if id not in self.arrivals:
            self.arrivals.append(id)

    def in_state(self, *states):
        return [id for id, trial in enumerate(self.trials) if trial.state in states]

    def room(self, rng):
        return {"room": rng.choice([18.0, 26.0])} if "room" in self.plan.factors else {}

    def label(self, rng):
        return (
            rng.choice([{}, {"day": "Monday"}, {"day": 2}, {"day": f"day {rng.random()}"}]) if self.blocks else {}
        )

    def learn_from(self, handle, rng):
        """The campaign has other ranges and options, and may lack a factor. It must never become a trial."""
        other = Plan.drawn(rng, ["a", "b", "k"])
        table = other.frame([other.setting(rng) for _ in range(8)]).drop(columns=rng.choice([[], "a", "k"]))
        table = table.join(pd.DataFrame([self.result(rng)[0] for _ in table.index]))
        table["state"] = [rng.choice(["done"] * 5 + ["failed"]) for _ in table.index]
        accepted, error = self.attempt(self.studies[handle].learn_from, table, rng.choice([None, "last year"]))
        assert accepted == (self.method == "auto"), error
        self.counts_on_earlier = accepted

    def barred(self):
        states = ["failed"] if self.repeats else ["failed", "done", "pending"]
        return [self.plan.as_run(self.trials[id].params) for id in self.in_state(*states)]

    def check_new_trial(self, params, room, batch=()):
        assert not self.plan.objection(params | room), params
        assert not any(self.plan.same(params, other) for other in [*self.barred(), *batch]), params

    def refuses_without_its_function(self, handle, call, *arguments):
        if self.lacks_function[handle]:
            with pytest.raises(ValueError, match="forbidden function"):
                call(*arguments)
        return self.lacks_function[handle]

    def ask(self, handle, rng):
        study, room = self.studies[handle], self.room(rng)
        count = rng.choice([1, 1, 2, 4])
        same = rng.choice([(), (), ("a",), ("k",)]) if self.method == "auto" else ()
        if self.refuses_without_its_function(handle, study.ask):
            return
        reopened = self.opened(shutil.copy(self.path, self.folder / "copy"))
        accepted, batch = self.attempt(study.ask_batch, count, same=same, fixed=room)
        if not accepted:
            barred = self.barred()
            free = [p for p in self.plan.allowed_settings(room) if not any(self.plan.same(p, b) for b in barred)]
            plates = Counter(repr([params[name] for name in same]) for params in free)
            assert max(plates.values(), default=0) < count, batch
            return
        assert reopened.ask_batch(count, same=same, fixed=room) == batch
        assert len({repr([trial.params[name] for name in same]) for trial in batch}) == 1
        for position, trial in enumerate(batch):
            self.check_new_trial(trial.params, room, [other.params for other in batch[:position]])
        assert [trial.id for trial in batch] == list(range(len(self.trials), len(self.trials) + count))
        self.trials += [Reported(dict(trial.params)) for trial in batch]

    def tell(self, handle, rng):
        id = rng.choice(self.in_state("pending"))
        params = rng.choice([None, None, {"b": rng.choice(some_values(self.plan.factors["b"]))}, self.room(rng)])
        params = (params or {}) | self.label(rng) or None
        values, sd, metrics = self.result(rng)
        self.studies[handle].tell(id, values | metrics, params, sd=sd)
        self.trials[id].params |= params or {}
        self.record(id, values, sd, metrics)

    def fail(self, handle, rng):
        id = rng.choice(self.in_state("pending"))
        if rng.random() < 0.5:
            self.studies[handle].fail(id, "leak")
        else:
            self.studies[handle].tell(id, rng.choice([math.nan, np.ma.masked]))
        self.trials[id].state = "failed"

    def add(self, handle, rng):
        params = self.plan.setting(rng) | self.label(rng)
        if rng.random() < 0.2:
            params["a"] = 0  # This slip suits no log scale.
        study = self.studies[handle]
        values, sd, metrics = self.result(rng)
        if rng.random() < 0.2:
            if self.attempt(study.add_pending, params)[0]:
                self.trials.append(Reported(params))
        elif self.attempt(study.add, params, values | metrics, sd=sd)[0]:
            self.trials.append(Reported(params))
            self.record(len(self.trials) - 1, values, sd, metrics)

    def correct(self, handle, rng):
        id = rng.randrange(len(self.trials))
        if rng.random() < 0.5:
            params = {"a": rng.choice(some_values(self.plan.factors["a"]))}
            if self.attempt(self.studies[handle].correct, id, params=params)[0]:
                self.trials[id].params |= params
        else:
            values, sd, metrics = self.result(rng)
            if self.attempt(self.studies[handle].correct, id, values | metrics, sd=sd)[0]:
                self.record(id, values, sd, metrics)

    def withdraw(self, handle, rng):
        id = rng.randrange(len(self.trials))
        self.studies[handle].withdraw(id)
        self.trials[id] = replace(self.trials[id], state="withdrawn", values={}, sd={})

    def change_space(self, handle, rng):
        old = self.plan
        added = ["dose"] if "dose" not in old.factors and old.table is None and rng.random() < 0.3 else []
        drawn = Plan.drawn(rng, [*old.factors, *added])
        factors = {
            name: old.factors.get(name, f) if rng.random() < 0.5 else f for name, f in drawn.factors.items()
        }
        new = replace(old, factors=factors)
        replaced = [name for name in ("forbidden", "constraints", "candidates") if rng.random() < 0.3]
        if "forbidden" in replaced:
            new = replace(new, rule=drawn.rule, rule_is_function=drawn.rule_is_function)
        if "constraints" in replaced:
            new = replace(new, constraints=drawn.constraints)
        if "candidates" in replaced:
            rows = tuple(new.setting(rng, measured=False) for _ in drawn.table or ())
            new = replace(new, table=rows or None)
        options = {name: new.arguments()[name] for name in replaced}
        earlier = dict.fromkeys(added, 1)

        accepted, error = self.attempt(
            self.studies[handle].change_space, factors | self.blocks, earlier, **options
        )
        if not accepted:
            if not self.lacks_function[handle]:
                self.check_withdrawn_trials_are_not_to_blame(factors, earlier, options, error)
            return
        self.plan = new
        for trial in self.trials:
            trial.params = earlier | trial.params
        if "forbidden" in replaced:
            self.lacks_function = [callable(options["forbidden"])] * 2
            self.lacks_function[handle] = False

    def check_withdrawn_trials_are_not_to_blame(self, factors, earlier, options, error):
        """A study that never had them must refuse the change too."""
        if self.in_state("withdrawn") and not self.studies[0].history()["event"].eq("space").any():
            twin = Study(
                self.plan.factors | self.blocks, self.studies[0].goal, self.method, **self.plan.arguments()
            )
            for id in self.in_state("pending", "done", "failed"):
                twin.add_pending(self.trials[id].params)
            with pytest.raises(ValueError):
                twin.change_space(factors | self.blocks, earlier, **options)

    def reopen(self, handle, rng=None):
        with_function = rng is None or rng.random() < 0.5
        self.studies[handle] = self.opened(self.path) if with_function else Study.open(self.path)
        self.lacks_function[handle] = callable(self.plan.arguments()["forbidden"]) and not with_function

    def restore_an_older_copy(self, handle, rng):
        """The study moves to a new file, and the old one can still be opened."""
        study = self.studies[handle]
        backup = shutil.copy(self.path, self.folder / "backup")
        study.withdraw(0)
        self.trials[0] = replace(self.trials[0], state="withdrawn", values={}, sd={})
        os.replace(backup, self.path)
        with pytest.raises(ValueError, match="replaced"):
            study.withdraw(0)
        assert len(Study.open(self.path).history()) == len(study.history()) - 1
        self.path = self.path.with_name(self.path.name + "+")
        study.save(self.path)
        self.reopen(1 - handle)

    def recommend(self, handle, rng):
        study, room = self.studies[handle], self.room(rng)
        if self.refuses_without_its_function(handle, study.recommend):
            return
        accepted, best = self.attempt(study.recommend, fixed=room)
        if accepted:
            assert not self.plan.objection(best.params | room), best
        else:
            assert not self.plan.allowed_settings(room), best

    def look_at_the_space(self, handle, rng):
        study = self.studies[handle]
        rows = [self.plan.setting(rng) for _ in range(8)]
        if self.lacks_function[handle]:
            self.refuses_without_its_function(handle, study.sample)
            self.refuses_without_its_function(handle, study.allows, self.plan.frame(rows))
            self.refuses_without_its_function(handle, study.restarted, 1, 0)
            return
        for row in study.sample().head(40).to_dict("records"):
            assert not self.plan.objection({name: value for name, value in row.items() if value == value}), row
        assert not self.plan.objection(study.restarted(1, 0).ask().params)
        if self.plan.table is None:
            assert study.allows(self.plan.frame(rows)).tolist() == [not self.plan.objection(row) for row in rows]

    def run_and_rerun(self, handle, rng):
        study = self.studies[handle]
        if self.lacks_function[handle]:
            return
        clock = VirtualClock(lambda job: (job, rng.random()), workers=2)
        submit = clock.submit
        told = {}

        def checked_submit(id, params):
            if id == len(self.trials):
                self.check_new_trial(params, {})
                self.trials.append(Reported(params))
            assert not self.plan.objection(params), params
            values, _, metrics = told[id] = self.result(rng)
            submit(id, values | metrics)

        clock.submit, clock.finished = checked_submit, list
        stopping = StoppingRules(budget=len(self.in_state("pending", "done", "failed")) + 2)
        Run(study._suggester, study._unsaved, stopping, rerun_pending=True).on(clock)
        self.counts["trials run"] += len(told)
        for id, (values, _, metrics) in told.items():
            self.record(id, values, {}, metrics)

    @invariant()
    def every_result_is_as_it_was_reported(self):
        frame = Study.open(self.path).to_frame()
        assert all(study.to_frame().equals(frame) for study in self.studies)
        assert frame["state"].tolist() == [trial.state for trial in self.trials]
        columns = {name: column.tolist() for name, column in frame.items()}
        for id, trial in enumerate(self.trials):
            row = {name: cells[id] for name, cells in columns.items()}
            assert repr(row["k"]) == repr(trial.params["k"])
            was_set = self.plan.as_run(trial.params)
            assert all(equal(row[name], value) for name, value in was_set.items()), (row, was_set)
            if "day" in trial.params:
                assert repr(row["day"]) == repr(trial.params["day"])
            for name, value in trial.values.items():
                side = row.get(f"{name} bound")
                assert (Bound(**{side.replace(" ", "_"): row[name]}) if side else row[name]) == value
            for name, sd in trial.sd.items():
                assert row.get(f"{name} sd (error bar)", row[f"{name} sd"]) == sd
            for name, value in trial.metrics.items():
                assert row.get(f"{name} (metric)", row[name]) == value

    @invariant()
    def the_front_rests_on_what_results_guarantee(self):
        worst = {id: self.guarantees(self.trials[id].values) for id in self.in_state("done")}
        eligible = {id: merits for id, merits in worst.items() if merits is not None}

        def beats(first, second):
            return first != second and all(a >= b for a, b in zip(first, second, strict=True))

        expected = [id for id in eligible if not any(beats(other, eligible[id]) for other in eligible.values())]
        assert sorted(self.studies[0].front()["id"]) == expected

    def guarantees(self, values):
        """The least merit that a result can have on each goal, or None if it may miss a limit."""
        merits = []
        for name, response in self.responses.items():
            value = values[name]
            ends = [value, value]
            if isinstance(value, Bound) and value.at_least is not None:
                ends = [value.at_least, math.inf if response.high is None else response.high]
            elif isinstance(value, Bound):
                ends = [-math.inf if response.low is None else response.low, value.at_most]
            if (response.must_pass and not value) or (response.at_most and ends[1] > response.at_most):
                return None
            if response.target is not None:
                merits.append(-max(abs(end - response.target) for end in ends))
            elif response.goal:
                merits.append(-ends[1] if response.goal == "minimize" else ends[0])
        return merits


def test_the_promises_hold_under_any_sequence_of_calls():
    options = settings(
        max_examples=int(os.environ.get("ALMAB_STUDIES", 30)),
        stateful_step_count=int(os.environ.get("ALMAB_STEPS", 12)),
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],  # Shrinking would take many minutes, and the sequences are short already.
        report_multiple_bugs=False,
    )
    with warnings.catch_warnings(action="ignore", category=Notice):
        run_state_machine_as_test(seed(int(os.environ.get("ALMAB_SEED", 0)))(Campaign), settings=options)
    print(dict(Campaign.counts))
    assert all(
        Campaign.counts[name]
        for name in ("ask_batch", "change_space", "correct", "learn_from", "recommend", "trials run")
    )
