import os
from pathlib import Path

import pytest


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
    from odrl_torch.data.encoder import load_encoder
    from odrl_torch.data.text import DEFAULT_TEXT_MODEL
    from odrl_torch.errors import InputError

    try:
        load_encoder(DEFAULT_TEXT_MODEL)
    except InputError as error:
        pytest.skip(str(error))
    return DEFAULT_TEXT_MODEL
