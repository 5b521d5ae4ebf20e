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
