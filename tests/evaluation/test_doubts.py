"""A doubt travels with the result, whatever the user does with Python's warnings."""

import pickle
import warnings

import pytest

from odrl_torch.errors import DataWarning, OverlapWarning, collect_doubts, issue, prefixed, silenced, warn


def test_doubts_are_collected_once_each_though_the_user_ignores_warnings():
    with warnings.catch_warnings(action="ignore"), collect_doubts() as outer:
        warn("First.", topic="one fault")
        with collect_doubts() as inner:
            warn("Again.", topic="one fault")
            warn("Second.")
            warn("This is slow.", doubt=False)
    assert list(map(str, outer)) == ["First.", "Second."]
    assert list(map(str, inner)) == ["Again.", "Second."]


def test_a_silenced_warning_reaches_only_the_collectors_inside():
    with (
        warnings.catch_warnings(record=True, action="always") as shown,
        collect_doubts() as outer,
        silenced(OverlapWarning),
        collect_doubts() as inner,
    ):
        warn("Overlap.", OverlapWarning)
        warn("Data.", DataWarning)
    assert [str(one.message) for one in shown] == list(map(str, outer)) == ["Data."]
    assert len(inner) == 2


def test_a_doubt_keeps_its_saved_words_under_a_prefix_and_between_processes():
    sent = pickle.dumps(DataWarning("It holds '007'.", saved="It has leading zeros.", remedies=["drop"]))
    with pytest.warns(DataWarning, match="At 2: It holds"), collect_doubts() as doubts, prefixed("At 2: "):
        issue(pickle.loads(sent))
    assert (doubts[0].saved, doubts[0].remedies) == ("At 2: It has leading zeros.", ("drop",))
