import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of public tables and graphs, whose licences keep them out of the repository."""
    folder = os.environ.get("RGF_MPI_TEST_DATA")
    if not folder:
        pytest.skip("set RGF_MPI_TEST_DATA to the folder that holds tables/ and graphs/")
    return Path(folder).resolve()
