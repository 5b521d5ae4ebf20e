"""``odrl predict``."""

from pathlib import Path

import numpy as np
from tqdm import tqdm

from odrl_torch.cli.config import Settings
from odrl_torch.cli.inputs import label_columns, open_table
from odrl_torch.cli.printing import note
from odrl_torch.cli.runs import RunFolder
from odrl_torch.cli.spreadsheet import check_output, inert, open_output
from odrl_torch.data.schema import as_covariates
from odrl_torch.errors import InputError


def run(settings: Settings) -> None:
    """Write a recommendation and a score for each row of a file, a few rows at a time."""
    out = settings["out"] and str(Path(settings["out"]).expanduser())
    if out and Path(out).resolve() == Path(settings["data"]).expanduser().resolve():
        raise InputError(f"--out {out} is the input file. Choose another name.")
    check_output(out, settings["overwrite"])
    from odrl_torch.estimator import ODRL

    folder = RunFolder(settings["run"])
    policy = ODRL.load(folder.path)
    schema, labels = policy.schema_, policy.coding_.labels
    table = open_table(settings, [*schema.names, *(settings["keep"] or ())], folder.settings())
    features, kept = table.find(schema.names), list(dict.fromkeys(table.find(settings["keep"] or ())))
    results = ["recommendation", "score"]
    if clash := {name.casefold() for name in kept}.intersection(results):
        raise InputError(
            f"--keep names {min(clash)!r}, which is also an output column. Rename it in the file."
        )
    written = np.array([inert(label) for label in labels], object)
    counts = np.zeros(len(labels), np.int64)
    silent = settings["quiet"] or out is None or None  # None: only where a terminal is watching
    with (
        open_output(out, settings["overwrite"]) as writer,
        tqdm(unit=" rows", disable=silent, leave=False) as bar,
    ):
        header = [[*map(inert, kept), *results]]
        for chunk, carried in table.chunks(features, text=label_columns(schema, features), verbatim=kept):
            covariates = as_covariates(chunk.set_axis(schema.names, axis=1), schema)
            arm = policy.coding_.encode(policy.predict(covariates))
            scores = policy.decision_function(covariates)
            if scores.ndim == 2:
                scores = scores[np.arange(len(arm)), arm]
            copies = (map(inert, cells) for _, cells in carried.items())
            writer.writerows([*header, *zip(*copies, written[arm], scores.tolist(), strict=True)])
            header = []  # written with the first rows, so that a file that is refused prints nothing
            counts += np.bincount(arm, minlength=len(labels))
            bar.update(len(arm))
        writer.writerows(header)
    if table.empty_rows:
        note(
            f"Passed over {table.empty_rows:,} empty rows within the table. Match rows by an ID, with --keep."
        )
    if out:
        shares = ", ".join(f"{count:,} for {label!r}" for label, count in zip(labels, counts, strict=True))
        note(f"Wrote {counts.sum():,} recommendations to {out}: {shares}.")
