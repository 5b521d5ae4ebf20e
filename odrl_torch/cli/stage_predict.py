"""``odrl predict --stage``."""

import sys

import numpy as np
from tqdm import tqdm

from odrl_torch.cli.config import Settings
from odrl_torch.cli.files import open_table
from odrl_torch.cli.options import flag
from odrl_torch.cli.printing import note
from odrl_torch.cli.runs import RunFolder
from odrl_torch.cli.spreadsheet import inert, open_output
from odrl_torch.errors import InputError
from odrl_torch.persistence.regimes import load_regime
from odrl_torch.policy.regime import FittedRegime

_RESULTS = ("recommendation", "score")


def run(settings: Settings, folder: RunFolder) -> None:
    """Write one stage's recommendations, a few rows at a time. Those who do not face it get blanks."""
    if given := [flag(name) for name in ("budget", "effect") if settings[name] not in (None, False)]:
        raise InputError(f"{given[0]} applies to a single decision, but {folder.path} has several stages.")
    regime, _ = load_regime(folder.model())
    k, out = regime.position(settings["stage"]), settings["out"]
    names, labels = regime.inputs(k), regime.codings[k].labels
    table = open_table(settings, [*names, *(settings["keep"] or ())], folder.settings())
    features, kept = table.find(names), list(dict.fromkeys(table.find(settings["keep"] or ())))
    if clash := {name.casefold() for name in kept}.intersection(_RESULTS):
        raise InputError(
            f"--keep names {min(clash)!r}, which is also an output column. Rename it in the file."
        )
    numbers = _number_columns(regime, k)
    text = table.find([name for name in names if name not in numbers])
    written, counts = np.array([*map(inert, labels), ""], object), np.zeros(len(labels) + 1, np.int64)
    header = [[*map(inert, kept), *_RESULTS]]
    bar = tqdm(unit=" rows", disable=not (sys.stderr.isatty() and out and not settings["quiet"]), leave=False)
    with open_output(out, settings["overwrite"]) as writer, bar:
        # A rule that reads nothing still needs one column, to count the rows by.
        for chunk, copied in table.chunks(
            features, text=text, verbatim=kept if features or kept else table.names[:1]
        ):
            arms, scores = regime.decide(chunk.set_axis(names, axis=1) if features else copied[[]], k)
            copies = (map(inert, cells) for _, cells in copied[kept].items())
            shown = ["" if np.isnan(score) else score for score in scores.tolist()]
            writer.writerows([*header, *zip(*copies, written[arms], shown, strict=True)])
            header = []  # written with the first rows, so that a file that is refused prints nothing
            np.add.at(counts, arms, 1)
            bar.update(len(arms))
        writer.writerows(header)
    if table.empty_rows:
        note(f"Empty rows passed over: {table.empty_rows:,}. Match rows by an ID, with --keep.")
    if out:
        shares = ", ".join(f"{count:,} for {label!r}" for label, count in zip(labels, counts, strict=False))
        rest = f" It is blank for {counts[-1]:,} who do not face this stage." * bool(counts[-1])
        note(f"Wrote {counts[:-1].sum():,} recommendations to {out}: {shares}.{rest}")


def text_columns(regime: FittedRegime) -> list[str]:
    """The columns that the fit read as labels."""
    schemas = (policy.schema for policies in regime.policies for policy in policies.values())
    return list(dict.fromkeys(c.name for schema in schemas for c in schema.columns if c.levels is not None))


def _number_columns(regime: FittedRegime, k: int) -> set[str]:
    known = {name for policy in regime.policies[k].values() for name in policy.schema.names}
    return known - set(text_columns(regime))
