"""The run folder. A fit works in a subfolder, and touches an earlier result only once it has a new one."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from odrl_torch.cli.config import HEADER, Settings, dump_config, load_config
from odrl_torch.errors import InputError
from odrl_torch.persistence.atomic import atomic_write, uninterrupted
from odrl_torch.persistence.storage import MANIFEST

_CONFIG, _LOG, _REPORTS, _WORK = "config.yaml", "tensorboard", "reports", "in-progress"
_LOCK = ".lock"
_REPLACING = ".replacing"  # exists only while an earlier run's files give way to the new ones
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

    def with_reading(self, settings: Settings) -> Settings:
        """A command's settings, with the fit's spellings of missing and its decimal mark."""
        fitted = self.settings()
        missing = [*fitted.get("missing", ()), *(settings["missing"] or ())]
        return settings | {"missing": missing, "fitted_decimal": fitted.get("decimal")}

    def version(self) -> int:
        """A number that changes when the model is replaced."""
        return (self.path / MANIFEST).stat().st_mtime_ns

    def model(self) -> Path:
        """The folder of the finished model."""
        first_fit = _is_recorded(self.work) and not (self.path / MANIFEST).exists()
        if first_fit or (self.path / _REPLACING).exists():
            raise InputError(
                f"The fit in {self.path} has not finished. If it was interrupted, repeat it with --resume."
            )
        return self.path

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other fits out. The system frees the lock of a process that is killed."""
        from filelock import FileLock, Timeout

        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out must be a folder, but {self.path} is a file.")
        made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except Timeout as error:
            raise InputError(
                f"Another odrl fit is writing to {self.path}. Wait for it, or choose another --out."
            ) from error
        except NotImplementedError:
            pass  # some network disks have no locks
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes it on release
                (self.path / _LOCK).unlink()
            lock.release()
            with suppress(OSError):
                for folder in made:
                    folder.rmdir()  # succeeds only after a first fit that failed

    def check(self, *, overwrite: bool, resume: bool) -> None:
        """Refuse to replace a model unasked, or other people's files at all."""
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
                f"{self.path / foreign[0]} was not written by odrl fit, which would replace it. "
                "Choose another --out."
            )

    def begin(self, settings: Settings) -> None:
        """Record the settings, after clearing an interrupted fit unless it is to be resumed."""
        if settings["resume"] and _is_recorded(self.work):
            return
        shutil.rmtree(self.work, ignore_errors=True)
        write_text({self.work / _CONFIG: dump_config(settings, self.work)})

    def publish(self, settings: Settings, texts: dict[str, str], save: Callable[[Path], None]) -> None:
        """Replace the earlier run by the model, its config, its log and the files in ``texts``.

        All that needs space is written first, so a full disk leaves the earlier run as it was.
        """
        staged, marker = self.work / "result", self.path / _REPLACING
        shutil.rmtree(staged, ignore_errors=True)
        texts = {_CONFIG: dump_config(settings, self.path)} | texts
        write_text({staged / name: text for name, text in texts.items()})
        logs = [_LOG] if (self.work / _LOG).exists() else []
        for name in logs:
            shutil.copytree(self.work / name, staged / name)
        with uninterrupted():
            was_whole = not marker.exists()
            marker.touch()
            try:
                save(self.path)
            except Exception:
                if was_whole:
                    marker.unlink()
                raise
            self._remove_earlier()
            for name in [*texts, *logs]:
                os.replace(staged / name, self.path / name)
            marker.unlink()

    def end(self) -> None:
        """Remove the working files, which hold values for single rows."""
        shutil.rmtree(self.work, ignore_errors=True)

    def _remove_earlier(self) -> None:
        """Remove what describes the model before, and what a fit that was killed left."""
        for page in self.reports.glob("*.html"):
            if (figures := page.with_suffix(".json")).exists():  # a lone page is the user's own
                page.unlink()
                figures.unlink()
        with suppress(OSError):
            self.reports.rmdir()
        shutil.rmtree(self.path / _LOG, ignore_errors=True)
        with suppress(InputError):
            if self.settings().get("rows"):  # a simulation wrote it
                (self.path / HOLDOUT).unlink(missing_ok=True)
        for pattern in (MANIFEST, "arrays-*"):
            for partial in self.path.glob(f".{pattern}.*.partial"):
                partial.unlink()


def check_model_folder(path: str | None, overwrite: bool) -> None:
    """Refuse, before the work, to save a further model over another unasked, or over a run at all."""
    if path is None:
        return
    folder = Path(path).expanduser()
    if _is_recorded(folder) or (folder / _LOCK).exists() or folder.is_file():
        raise InputError(f"{path} is a run folder or a file. Choose a new folder for --save-recommended.")
    if (folder / MANIFEST).exists() and not overwrite:
        raise InputError(f"{path} already holds a model. Choose another folder, or pass --overwrite.")


def write_text(texts: dict[Path, str]) -> None:
    """Write whole files, in place of any that are there. None appears until all are written."""
    with uninterrupted(), ExitStack() as stack:
        for path, text in texts.items():
            stack.enter_context(atomic_write(path, overwrite=True)).write_text(text, encoding="utf-8")


def _is_recorded(folder: Path) -> bool:
    return (folder / _CONFIG).is_file() and (folder / _CONFIG).read_bytes().startswith(HEADER.encode())


def _recorded(folder: Path) -> Settings:
    return load_config(folder / _CONFIG) if _is_recorded(folder) else {}
