import pytest

from tests.ingest.postgres.shops import Shop
from tests.postgresql import Postgres


@pytest.fixture(scope="session")
def server():
    with Postgres(max_wal_senders=30) as running:
        yield running


@pytest.fixture
def shop(server, tmp_path):
    return Shop(server, tmp_path)
