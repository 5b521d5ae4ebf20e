"""``odrl predict``."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from odrl_torch.cli import stage_predict
from odrl_torch.cli.config import Settings
from odrl_torch.cli.files import label_columns, open_table
from odrl_torch.cli.printing import note
from odrl_torch.cli.runs import RunFolder
from odrl_torch.cli.spreadsheet import check_output, inert, open_output
from odrl_torch.data.features import Features
from odrl_torch.errors import InputError, check_number
from odrl_torch.persistence.policies import load_policy
from odrl_torch.persistence.regimes import holds_regime
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import chosen_arms

Chunks = Iterator[tuple[Features, pd.DataFrame]]  # with the columns to copy
Decisions = Iterator[tuple[np.ndarray, np.ndarray, Features, pd.DataFrame]]  # arm codes and scores come first


def run(settings: Settings) -> None:
    """Write a recommendation and a score for each row of a file, a few rows at a time."""
    out, budget = settings["out"] and str(Path(settings["out"]).expanduser()), settings["budget"]
    if out and Path(out).resolve() == Path(settings["data"]).expanduser().resolve():
        raise InputError(f"--out {out} is the input file. Choose another name.")
    check_output(out, settings["overwrite"])
    check_number("--budget", budget or 0, 0, 1)
    folder = RunFolder(settings["run"])
    if holds_regime(folder.model()):
        stage_predict.run(settings | {"out": out}, folder)
        return
    if settings["stage"]:
        raise InputError(f"--stage is for a regime of several stages, but {folder.path} has one decision.")
    policy, _ = load_policy(folder.model(), settings["text_model"])
    schema, labels = policy.scorer.schema, policy.coding.labels
    needed = sorted({*policy.columns_used, *(policy.effect_columns if settings["effect"] else ())})
    # An array's columns have no names of their own, so all of them must be there.
    names = schema.inputs(needed if schema.named else None)
    table = open_table(settings, [*names, *(settings["keep"] or ())], folder.settings())
    features, kept = table.find(names), list(dict.fromkeys(table.find(settings["keep"] or ())))
    results = _result_names(labels, settings["effect"])
    if clash := {name.casefold() for name in kept}.intersection(map(str.casefold, results)):
        raise InputError(
            f"--keep names {min(clash)!r}, which is also an output column. Rename it in the file."
        )

    def read() -> Chunks:
        # A rule that reads nothing still needs one column, to count the rows by.
        verbatim = kept if features or kept else table.names[:1]
        for chunk, copied in table.chunks(
            features, text=label_columns(schema, table, names), verbatim=verbatim
        ):
            rows = chunk.set_axis(names, axis=1) if features else copied[[]]
            yield schema.read(rows, needed), copied[kept]

    decisions = _decide(policy, read()) if budget is None else _ration(policy, read, budget)
    counts = _write(decisions, policy, [*kept, *results], settings | {"out": out})
    if table.empty_rows:
        rows = f"{table.empty_rows:,} empty row{'s' * (table.empty_rows > 1)}"
        note(f"Passed over {rows} within the table. Match rows by an ID, with --keep.")
    if out:
        shares = ", ".join(f"{count:,} for {label!r}" for label, count in zip(labels, counts, strict=True))
        note(f"Wrote {counts.sum():,} recommendations to {out}: {shares}.")


def _decide(policy: FittedPolicy, chunks: Chunks) -> Decisions:
    for covariates, copied in chunks:
        scores = policy.scores(covariates)
        arm = chosen_arms(scores)
        yield arm, scores if scores.ndim == 1 else scores[np.arange(len(arm)), arm], covariates, copied


def _ration(policy: FittedPolicy, read: Callable[[], Chunks], budget: float) -> Decisions:
    """A cap compares each row with all the others, so the file is read twice."""
    parts = [policy.priorities(covariates) for covariates, _ in read()]
    if not parts:
        return
    arm = policy.allocate(np.concatenate(parts), budget)
    arms = np.split(arm, np.cumsum([len(part) for part in parts])[:-1])
    for arm, part, (covariates, copied) in zip(arms, parts, read(), strict=True):
        yield arm, part[:, 0], covariates, copied


def _result_names(labels: tuple[object, ...], effect: bool) -> list[str]:
    effects = ["effect"] if len(labels) == 2 else [f"effect {label}" for label in labels[1:]]
    return ["recommendation", "score", *(effects if effect else ())]


def _write(decisions: Decisions, policy: FittedPolicy, names: list[str], settings: Settings) -> np.ndarray:
    """Write the decisions, and return how many there were for each arm."""
    labels = policy.coding.labels
    written, counts = np.array([inert(label) for label in labels], object), np.zeros(len(labels), np.int64)
    watched = sys.stderr.isatty() and settings["out"] is not None and not settings["quiet"]
    bar = tqdm(unit=" rows", disable=not watched, leave=False)
    with open_output(settings["out"], settings["overwrite"]) as writer, bar:
        header = [list(map(inert, names))]
        for arm, scores, covariates, copied in decisions:
            copies = (map(inert, cells) for _, cells in copied.items())
            effects = np.atleast_2d(policy.effect(covariates).T).tolist() if settings["effect"] else []
            writer.writerows([*header, *zip(*copies, written[arm], scores.tolist(), *effects, strict=True)])
            header = []  # written with the first rows, so that a file that is refused prints nothing
            counts += np.bincount(arm, minlength=len(labels))
            bar.update(len(arm))
        writer.writerows(header)
    return counts
