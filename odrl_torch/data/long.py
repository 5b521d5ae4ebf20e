"""From a row for each person and stage to a row for each person."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.cells import is_blank
from odrl_torch.data.frames import check_complete, find_columns
from odrl_torch.data.stages import as_table
from odrl_torch.errors import InputError


def from_long(table: Any, *, person: str, stage: str, constant: Sequence[str] = ()) -> pd.DataFrame:
    """Convert a table with a row for each person and stage to the layout that ``DynamicODRL`` reads.

    Args:
        table: The long table. A person may have no row for some stages, whose columns are then blank.
        person: The column of IDs. They become the index, in order of first appearance.
        stage: The column that names the stage. A column ``x`` at stage 2 becomes ``x_2``.
        constant: Columns with one value for each person, such as sex or the final outcome. They keep their
            names, and may be filled in on any of the person's rows.

    Example:
        >>> visits = {"id": [7, 7, 9], "visit": [1, 2, 1], "dose": [0, 1, 1], "y": [None, 5, 3]}
        >>> from_long(visits, person="id", stage="visit", constant=["y"]).reset_index()
           id    y  dose_1  dose_2
        0   7  5.0       0     1.0
        1   9  3.0       1     NaN
    """
    table = as_table(table)
    wanted = [person, stage, *([constant] if isinstance(constant, str) else constant)]
    person, stage, *fixed = table.columns[find_columns(wanted, list(table.columns), "The table")]
    for name in (person, stage):
        check_complete(f"Column {name!r}", is_blank(table[name]), table[name])
    when, stages = cell.read_labels(f"Column {stage!r}", table[stage])
    if (repeated := table[[person]].assign(**{stage: when}).duplicated().to_numpy()).any():
        raise InputError(
            f"A person can have one row for each stage, but {person!r} and {stage!r} are repeated in "
            f"{cell.located(repeated, table)}. Remove or merge those rows."
        )
    filled = table.assign(**{name: table[name].mask(is_blank(table[name])) for name in fixed})
    people = filled.groupby(person, sort=False, observed=True)[fixed]
    for name, counts in people.nunique().items():
        if (counts > 1).any():
            raise InputError(
                f"Column {name!r} is listed as constant, but varies for person {counts.idxmax()}. Leave it "
                "out of constant=, and it gets a column for each stage."
            )
    parts = [people.first()]
    for k, label in enumerate(stages):
        rows = table[when == k].set_index(person).drop(columns=[stage, *fixed])
        parts.append(rows.add_suffix(f"_{cell.as_text(label)}").reindex(parts[0].index))
    wide = pd.concat(parts, axis=1)
    find_columns(list(wide.columns), list(wide.columns), "The converted table")  # refuses a repeated name
    return wide
