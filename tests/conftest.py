import gc
import os
from pathlib import Path

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries hold millions of objects, which every full collection of garbage would visit."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("ODRL_DATA_DIR")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set ODRL_DATA_DIR to a folder with the public data sets")
    return Path(folder)


@pytest.fixture(scope="session")
def text_encoder():
    """The name of the default text encoder, which is downloaded on first use."""
    from odrl_torch.data.embedding import load_encoder
    from odrl_torch.data.text import DEFAULT_TEXT_MODEL
    from odrl_torch.errors import InputError

    try:
        load_encoder(DEFAULT_TEXT_MODEL)
    except InputError as error:
        pytest.skip(str(error))
    return DEFAULT_TEXT_MODEL


@pytest.fixture(scope="module")
def brief_effects():
    """Cut the effect model's search short, for tests that are not of its accuracy."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("odrl_torch.effects.sparse.SWEEPS", 3)
        patch.setattr("odrl_torch.effects.sparse.BURN_IN", 2)
        patch.setattr("odrl_torch.effects.process.STEPS", 3)
        patch.setattr("odrl_torch.effects.nets.STEP_SHARE", 0.05)
        yield


@pytest.fixture(scope="module")
def blank_pictures():
    """Build a page's plots but do not render them, for tests that read only its words and numbers."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
        yield
