import os

import pytest


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """Tests keep their machine code apart from the user's."""
    os.environ["ODEBOUND_CACHE"] = str(tmp_path_factory.mktemp("code"))
