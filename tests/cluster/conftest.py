import pytest
from cluster.sandbox import Sandbox, require


@pytest.fixture(scope="module")
def sandbox():
    require("unshare", "nsenter", "mount", "ip", "ps")
    with Sandbox() as box:
        yield box
