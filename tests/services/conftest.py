import contextlib
import uuid

import databases
import polars as pl
import pytest
import servers
from azure.storage.blob import BlobServiceClient
from deltalake import DeltaTable
from project import Project
from topics import MockCluster, Topics


class Bucket:
    """A new bucket, at which the environment points every process that a test starts."""

    def __init__(self, s3):
        self.server, self.name = s3, f"lake-{uuid.uuid4().hex[:8]}"
        self.url, self.warehouse = f"s3://{self.name}", f"s3://{self.name}/warehouse"
        s3.client.create_bucket(Bucket=self.name)

    def put(self, key, body):
        self.server.client.put_object(Bucket=self.name, Key=key, Body=body)

    def key_of(self, path):
        return path.split(f"/{self.name}/", 1)[1]

    def keys(self, prefix):
        pages = self.server.client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix)
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def delta(self, path):
        return DeltaTable(
            f"{self.warehouse}/{path}", storage_options={"endpoint": self.server.url, "allow_http": "true"}
        )

    def table(self, path):
        return pl.DataFrame(self.delta(path).to_pyarrow_dataset().to_table())


class Container(Bucket):
    """The same in Azure."""

    def __init__(self, server, port):
        self.server, self.name = server, f"lake-{uuid.uuid4().hex[:8]}"
        self.url, self.warehouse = f"az://{self.name}", f"az://{self.name}/warehouse"
        keys = {"account_name": servers.AZURE_ACCOUNT, "account_key": servers.AZURE_KEY}
        self.options = keys | {"endpoint": f"http://127.0.0.1:{port}/{servers.AZURE_ACCOUNT}"}
        self.client = BlobServiceClient(self.options["endpoint"], keys).create_container(self.name)

    def put(self, key, body):
        self.client.upload_blob(key, body, overwrite=True)

    def keys(self, prefix):
        return list(self.client.list_blob_names(name_starts_with=prefix))

    def delta(self, path):
        return DeltaTable(f"{self.warehouse}/{path}", storage_options=self.options | {"allow_http": "true"})


@pytest.fixture(scope="session")
def azurite():
    with servers.azurite() as port:
        yield port


@pytest.fixture
def container(monkeypatch, azurite):
    with servers.ObjectStore(servers.forward_to(azurite)) as server:
        monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", servers.AZURE_ACCOUNT)
        monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", servers.AZURE_KEY)
        monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", f"{server.url}/{servers.AZURE_ACCOUNT}")
        yield Container(server, azurite)


@pytest.fixture(params=["bucket", "container"])
def store(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def postgres():
    with databases.Postgres() as server:
        yield server


@pytest.fixture
def shop(postgres, monkeypatch):
    """A new database, whose URL is in `$SHOP_URL`."""
    with postgres.database() as database:
        monkeypatch.setenv("SHOP_URL", database.url)
        yield database


@pytest.fixture
def bi(postgres, monkeypatch):
    """Another, whose URL is in `$BI_URL`."""
    with postgres.database() as database:
        monkeypatch.setenv("BI_URL", database.url)
        yield database


@pytest.fixture
def bucket(monkeypatch):
    with servers.S3() as s3:
        monkeypatch.setenv("AWS_ENDPOINT_URL", s3.url)
        yield Bucket(s3)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture
def mock_cluster():
    with contextlib.closing(MockCluster()) as cluster:
        yield cluster


@pytest.fixture
def tansu():
    with servers.kafka() as address:
        yield Topics(address)
