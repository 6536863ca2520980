import pytest

from ryu_app.lab.private_postgres import PrivatePostgres


@pytest.fixture(scope="session")
def postgres():
    with PrivatePostgres(durable=False) as server:
        yield server


@pytest.fixture
def database(postgres):
    """The URL of a database that no controller has used, nor still does."""
    others = "FROM pg_stat_activity WHERE application_name = 'pathfold'"
    postgres.sql(f"SELECT pg_terminate_backend(pid, 30000) {others}; DROP SCHEMA IF EXISTS pathfold CASCADE")
    return postgres.url
