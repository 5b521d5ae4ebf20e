"""The right heart catheterization study (Connors et al. 1996, JAMA 276:889).

Data obtained from http://hbiostat.org/data courtesy of the Vanderbilt University Department of
Biostatistics. Any use should give that credit and cite Connors et al.
"""

import hashlib
import http.client
import os
import urllib.request
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from odrl_torch.errors import InputError
from odrl_torch.persistence.atomic import atomic_write
from odrl_torch.tables.table import TableFile

_URL = "https://hbiostat.org/data/repo/rhc.csv"
_SHA256 = "9ef4ab578be4b40ad5d97d3a7e08ffdc1f9f76aeeefee51b4996e4221556f8e8"
_MOST_BYTES = 2**23
_TIMEOUT_SECONDS = 30

_TREATMENT, _OUTCOME = "swang1", "dth30"
# An ID, dates, other outcomes, and measurements that were or may have been taken after the treatment.
NOT_COVARIATES = (
    "ptid",
    "sadmdte",
    "dschdte",
    "dthdte",
    "lstctdte",
    "death",
    "t3d30",
    "adld3p",
    "das2d3pc",
    "urin1",
)


class RHC(NamedTuple):
    """The study's 5,735 patients.

    Attributes:
        X: The 50 covariates known before treatment.
        y: 1 for a patient alive at 30 days, else 0.
        treatment: "RHC" or "No RHC".
    """

    X: pd.DataFrame
    y: pd.Series
    treatment: pd.Series


def load_rhc(
    path: str | os.PathLike[str] | None = None, *, cache_dir: str | os.PathLike[str] | None = None
) -> RHC:
    """Load the right heart catheterization study, as ``X, y, treatment``.

    Args:
        path: A copy of ``rhc.csv``. Without it, the file is downloaded once and its SHA-256 is checked.
        cache_dir: Where the download is kept: by default ``odrl-torch`` in ``$XDG_CACHE_HOME``, or else
            in ``~/.cache``.
    """
    if path is not None and cache_dir is not None:
        raise InputError("cache_dir is for the download, which path replaces. Give only one of them.")
    table = TableFile(fetch_rhc(cache_dir) if path is None else path, [_TREATMENT, _OUTCOME])
    treatment, outcome = table.find([_TREATMENT, _OUTCOME])
    frame = table.read(
        [name for name in table.names if name.casefold() not in (*NOT_COVARIATES, "unnamed: 0")]
    )
    frame = frame.reset_index(drop=True).replace("NA", None)
    if not frame[outcome].isin(["Yes", "No"]).all():
        raise InputError(f"{table.path} is not the RHC study: {outcome!r} should hold only 'Yes' and 'No'.")
    X = frame.drop(columns=[treatment, outcome])
    if "cat2" in X:
        X["cat2"] = X["cat2"].fillna("None")  # no second diagnosis, which is not a missing value
    return RHC(X, (frame[outcome] == "No").astype(int).rename("alive at 30 days"), frame[treatment])


def fetch_rhc(cache_dir: str | os.PathLike[str] | None = None) -> Path:
    """The path of a verified ``rhc.csv``, which is downloaded if the cache has none or a damaged one."""
    if cache_dir is None:
        cache_dir = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "odrl-torch"
    path = Path(cache_dir).expanduser() / "rhc.csv"
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == _SHA256:
        return path
    remedy = "Get the file another way and give its path."
    try:
        with urllib.request.urlopen(_URL, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(_MOST_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise OSError(f"Could not download {_URL} ({error}). {remedy}") from error
    if (digest := hashlib.sha256(content).hexdigest()) != _SHA256:
        raise OSError(f"The download from {_URL} has SHA-256 {digest}, but {_SHA256} was expected. {remedy}")
    with atomic_write(path, overwrite=True) as partial:
        partial.write_bytes(content)
    return path
