import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from odrl_torch.errors import DataWarning, InputError, OverlapWarning, ValidityWarning
from odrl_torch.problems.reading import read_problem


@pytest.fixture
def read(trial):
    X, time, columns, _ = trial()

    def read(X=X, y=time, **changes):
        return read_problem(X, y, **{**columns, "horizon": 12, **changes})

    read.X, read.time, read.event = X, time, columns["event"]
    return read


@pytest.mark.parametrize(
    "codes",
    [(0, 1), (0.0, 1.0), ("FALSE", "TRUE"), ("Alive", "Dead"), ("no", "yes"), ("censored", "relapse")],
)
def test_codes_that_can_be_read_one_way_are_accepted(read, codes):
    assert (read(event=np.array(codes)[read.event * 1]).event == read.event).all()


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ((1, 2), "two ways.*cause="),
        (("A", "B"), "two ways"),
        ((0, 1, 2), "competing risk"),
        ((0,), "no events"),
    ],
)
def test_other_codes_are_refused(read, codes, message):
    with pytest.raises(InputError, match=message):
        read(event=np.resize(codes, 400))


def test_a_name_that_could_mean_the_reverse_is_pointed_out(read):
    with pytest.warns(DataWarning, match=f"could mean the reverse. That gives {read.event.sum()} events"):
        read(event=pd.Series(read.event, name="censor"))


def test_the_suggested_horizon_is_accepted_in_silence(read):
    with pytest.raises(InputError, match="needs a horizon") as caught:
        read(horizon=None)
    suggested = float(re.search(r"horizon=([\d.]+),", str(caught.value))[1])
    assert 8 <= suggested <= 24
    with warnings.catch_warnings(action="error"):
        read(horizon=suggested)


def test_a_horizon_past_the_follow_up_is_refused_and_one_near_its_end_is_warned_of(read):
    rng = np.random.default_rng(0)
    true, lost = rng.exponential(30, 400), rng.uniform(0, 10, 400)
    study = {"y": np.minimum(true, lost), "event": true <= lost}
    with pytest.raises(InputError, match=r"Few rows are followed.*0 of the.*such as horizon=[45]"):
        read(**study, horizon=11)
    with pytest.warns(OverlapWarning, match="Few rows are followed"):
        read(**study, horizon=9.2)


def test_inputs_that_cannot_be_a_censored_time_are_refused(read):
    first = np.arange(400) == 0
    faults = {
        "negative in 1 row": {"y": read.time.mask(first, -2)},
        "no events by the horizon": {"horizon": 0.5},
        "horizon must be a number": {"horizon": -1},
        "needs event=": {"event": None},
        "same number of rows": {"event": read.event[1:]},
        "different pandas indexes": {"event": pd.Series(read.event)[::-1]},
        "event is missing.*'model'.*'drop'": {"event": np.where(first, np.nan, read.event)},
        "'gone' of X is the event": {"X": read.X.assign(gone=2 - read.event)},
        "good_outcome": {"good_outcome": 1},
        "Did you mean 'survival'": {"target": "surviva"},
    }
    for message, change in faults.items():
        with pytest.raises(InputError, match=message):
            read(**change)


def test_an_unknown_time_or_event_is_censored_at_the_start_or_dropped(read):
    study = {
        "y": read.time.mask(np.arange(400) == 0),
        "event": np.where(np.arange(400) == 1, np.nan, read.event),
    }
    kept = read(**study, missing_outcome="model")
    assert kept.censored[:2].all()
    assert not kept.study.outcome[:2].any()
    with pytest.warns(DataWarning, match="Left out 2 of 400"):
        dropped = read(**study, missing_outcome="drop")
    assert (dropped.event == read.event[2:]).all()
    assert (dropped.study.outcome == read.time[2:]).all()


def test_a_time_beside_its_indicator_is_pointed_out_but_other_columns_are_not(read):
    plain = {"event": None, "horizon": None}
    with pytest.warns(DataWarning, match="'months' looks like a time to an event, and column 'status'"):
        read(read.X.assign(status=read.event), **plain)
    with warnings.catch_warnings(action="error"):
        read(read.X.assign(marital_status=read.event), **plain)
        read(read.X.assign(status=read.event), read.time.rename("income"), **plain)


def test_a_bounded_outcome_bounds_the_effect(read):
    plain = {"event": None, "horizon": None}
    problems = read(), read(target="survival"), read(y=read.event, **plain), read(**plain)
    assert [problem.largest_effect for problem in problems] == [12, 1, 1, None]


@pytest.mark.parametrize(
    ("codes", "stated"),
    [
        ((1, 0), {"cause": 0}),
        ((1.0, 2.0), {"cause": "2"}),
        ((1, 2), {"censored": np.int64(1)}),
        (("Lost", "Relapsed"), {"cause": "relapsed"}),
        ((True, False), {"cause": 0, "censored": 1}),
    ],
)
def test_any_two_codes_can_be_stated(read, codes, stated):
    with warnings.catch_warnings(action="error"):
        problem = read(event=np.array(codes)[read.event * 1], **stated)
    assert (problem.event == read.event).all()
    assert (
        read(event=np.array(codes)[read.event * 1], **json.loads(json.dumps(problem.question))).event
        == read.event
    ).all()


def test_several_codes_can_mark_censoring_or_count_as_the_event(read):
    codes = np.where(read.event, np.resize(["stroke", "cancer"], 400), np.resize(["moved", "end"], 400))
    for stated in ({}, {"cause": ["stroke", "cancer"]}):
        assert (read(event=codes, censored=["moved", "end"], **stated).event == read.event).all()


def test_codes_that_leave_the_question_in_doubt_are_refused(read):
    codes = read.event * np.resize([1, 2], 400)
    faults = {
        "Say which of them mark a censored time": {"cause": 1},
        "compete with the cause.*time_lost": {"cause": 1, "censored": 0},
        "Name one or more with cause=": {"censored": 0, "target": "incidence"},
        "both list 1": {"cause": 1, "censored": [0, 1]},
        "cause= lists 3": {"cause": 3, "censored": 0},
        "censored= lists 'alive'": {"cause": 1, "censored": "alive", "target": "time_lost"},
        "must be a code": {"cause": [[1]]},
        "needs event=": {"cause": 1, "event": None, "horizon": None},
        "'why' of X is the event": {"censored": 0, "X": read.X.assign(why=codes)},
    }
    for message, change in faults.items():
        with pytest.raises(InputError, match=message):
            read(**{"event": codes, **change})


def test_the_censoring_flag_of_cdisc_is_never_read_without_a_stated_cause(read):
    flag = pd.Series(1.0 - read.event, name="CNSR")
    with pytest.raises(InputError, match="give cause=0\\."):
        read(event=flag)
    reasons = flag * np.resize([1, 2], 400)
    with pytest.raises(InputError, match=r"cause=0 and censored=\[1, 2\]"):
        read(event=reasons)
    with pytest.warns(DataWarning, match="every code but 0 marks a censored time"):
        read(event=reasons, censored=1)
    with warnings.catch_warnings(action="error"):
        assert (read(event=flag, cause=0).event == read.event).all()
        assert (read(event=reasons, cause=0, censored=[1, 2]).event == read.event).all()
    with pytest.warns(DataWarning, match="its name suggests the reverse"):
        read(event=flag.rename("died"), cause=0)


def test_times_that_were_cut_and_marked_as_events_are_pointed_out_where_that_matters(read):
    cut = {"y": read.time.clip(upper=12), "event": read.event | (read.time >= 12)}
    with pytest.warns(ValidityWarning, match="were cut to it"):
        read(**cut, target="survival")
    with warnings.catch_warnings(action="error"):
        assert read(**cut).facts()["outcome_mean"] == pytest.approx(read().facts()["outcome_mean"])
        read(y=cut["y"], event=read.event & (read.time <= 12), target="survival")


def test_a_time_in_single_precision_that_ends_at_the_horizon_reaches_it(read):
    years = np.minimum(read.time / 5, 2.3).astype(np.float32)
    assert not read(y=years, event=read.time / 5 < 2.3, horizon=2.3).censored.any()


def test_the_outcome_of_scikit_survival_is_read_and_durations_are_refused(read):
    both = np.rec.fromarrays([read.event, read.time], names="status,months")
    assert read(y=both, event=None).facts() == read().facts()
    with pytest.raises(InputError, match="Turn each duration into a number"):
        read(y=pd.to_timedelta(read.time, unit="D"))


def test_delayed_entry_is_pointed_out_but_a_small_or_prognostic_covariate_is_not(read):
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 6, 400)
    with pytest.warns(ValidityWarning, match="below the column 'joined'.*subtract"):
        read(read.X.assign(joined=entry), read.time + entry)
    with warnings.catch_warnings(action="error"):
        read(read.X.assign(share=rng.random(400), score=read.time * rng.lognormal(0, 0.3, 400)))


def test_an_indicator_that_has_a_time_of_its_own_casts_no_doubt_on_another_outcome(read):
    plain = {"y": read.time.rename("cd4"), "event": None, "horizon": None}
    with pytest.warns(DataWarning, match="looks like a time"):
        read(read.X.assign(cens=read.event), **plain)
    with warnings.catch_warnings(action="error"):
        read(read.X.assign(cens=read.event, days=np.arange(400.0)), **plain)
