"""The run folder. A fit works in a subfolder, and touches an earlier result only once it has a new one."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from odrl_torch.cli.config import HEADER, Settings, dump_config, load_config
from odrl_torch.errors import InputError
from odrl_torch.persistence.atomic import atomic_write
from odrl_torch.persistence.storage import MANIFEST

_CONFIG, _LOG, _REPORTS, _WORK = "config.yaml", "tensorboard", "reports", "in-progress"
SUMMARY, HOLDOUT = "summary.txt", "holdout.csv"


class RunFolder:
    """A folder with a model, the config that repeats it, a summary, a TensorBoard log and reports."""

    def __init__(self, path: str) -> None:
        self.path = Path(path).expanduser()
        if self.path.name == MANIFEST and self.path.is_file():
            self.path = self.path.parent
        self.work, self.reports = self.path / _WORK, self.path / _REPORTS

    def settings(self) -> Settings:
        """The settings of the finished fit; none for a model that was saved from Python."""
        return _recorded(self.path)

    def unfinished_settings(self) -> Settings:
        """The settings of an interrupted fit, if there is one."""
        return _recorded(self.work)

    def model(self) -> Path:
        """The folder of the finished model."""
        if not (self.path / MANIFEST).exists() and _is_recorded(self.work):
            raise InputError(
                f"The fit in {self.path} has not finished. If it was interrupted, repeat it with --resume."
            )
        return self.path

    def check(self, *, overwrite: bool, resume: bool) -> None:
        """Refuse to replace a model unasked, or other people's files at all."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out must be a folder, but {self.path} is a file.")
        interrupted = _is_recorded(self.work)
        if (self.path / MANIFEST).exists() and not (overwrite or (resume and interrupted)):
            state = "a finished run, with nothing to resume" if resume else "a model"
            raise InputError(f"{self.path} already holds {state}. Choose another --out, or pass --overwrite.")
        names = (_CONFIG, _LOG, _REPORTS, SUMMARY, HOLDOUT)
        foreign = [] if _is_recorded(self.path) else [name for name in names if (self.path / name).exists()]
        if not interrupted and any(not file.name.startswith(".") for file in self.work.glob("*")):
            foreign.append(_WORK)
        if foreign:
            raise InputError(
                f"{self.path / foreign[0]} was not written by odrl fit, and is in the way. "
                "Choose another --out."
            )

    def begin(self, settings: Settings) -> None:
        """Record the settings, after clearing an interrupted fit unless it is to be resumed."""
        if settings["resume"] and _is_recorded(self.work):
            return
        shutil.rmtree(self.work, ignore_errors=True)
        write_text(self.work / _CONFIG, dump_config(settings))

    def publish(self, settings: Settings, save: Callable[[Path], None]) -> None:
        """Save the model with its config and its log, and remove the reports on the model before it."""
        # The config is written first and renamed last, so a full disk cannot part it from its model.
        with atomic_write(self.path / _CONFIG, overwrite=True) as partial:
            partial.write_text(dump_config(settings), encoding="utf-8")
            save(self.path)
        for page in self.reports.glob("*.html"):
            if (figures := page.with_suffix(".json")).exists():  # a lone page is the user's own
                page.unlink()
                figures.unlink()
        with suppress(OSError):
            self.reports.rmdir()
        shutil.rmtree(self.path / _LOG, ignore_errors=True)
        if (self.work / _LOG).exists():
            shutil.copytree(self.work / _LOG, self.path / _LOG)

    def end(self) -> None:
        """Remove the working files, which hold values for single rows."""
        shutil.rmtree(self.work, ignore_errors=True)
        with suppress(OSError):
            self.path.rmdir()  # succeeds only after a first fit that failed


def write_text(path: Path, text: str) -> None:
    """Write a whole file, in place of any that is there."""
    with atomic_write(path, overwrite=True) as partial:
        partial.write_text(text, encoding="utf-8")


def _is_recorded(folder: Path) -> bool:
    return (folder / _CONFIG).is_file() and (folder / _CONFIG).read_bytes().startswith(HEADER.encode())


def _recorded(folder: Path) -> Settings:
    return load_config(folder / _CONFIG) if _is_recorded(folder) else {}
