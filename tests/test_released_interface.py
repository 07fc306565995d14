"""What was written against a release keeps working."""

from pathlib import Path

import pytest

from tests.support.interface import names

RELEASES = sorted((Path(__file__).parent / "released").iterdir())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_is_still_there(release):
    assert set(release.read_text().splitlines()) - set(names()) == set()
