import re
import warnings

import numpy as np
import pandas as pd
import pytest

from odrl_torch.errors import DataWarning, InputError, OverlapWarning
from odrl_torch.problems.reading import read_problem


@pytest.fixture
def read(trial):
    X, time, columns, _ = trial()

    def read(X=X, y=time, **changes):
        return read_problem(X, y, **{**columns, "horizon": 12, **changes})

    read.X, read.time, read.event = X, time, columns["event"]
    return read


@pytest.mark.parametrize("codes", [(0, 1), (0.0, 1.0), ("FALSE", "TRUE"), ("Alive", "Dead"), ("no", "yes")])
def test_codes_that_can_be_read_one_way_are_accepted(read, codes):
    assert (read(event=np.array(codes)[read.event * 1]).event == read.event).all()


@pytest.mark.parametrize(
    ("codes", "message"),
    [((1, 2), "two ways"), (("A", "B"), "two ways"), ((0, 1, 2), "competing risk"), ((0,), "no events")],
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
