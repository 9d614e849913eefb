from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of published problems and sample files, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the sample files in ../shared, beside the checkout")
    return folder
