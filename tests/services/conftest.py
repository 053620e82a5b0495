import contextlib
import uuid

import polars as pl
import pytest
import servers
from deltalake import DeltaTable
from project import Project
from topics import MockCluster, Topics


class Bucket:
    """A new bucket, at which the environment points every process that a test starts."""

    def __init__(self, s3):
        self.s3, self.name = s3, f"lake-{uuid.uuid4().hex[:8]}"
        self.url, self.warehouse = f"s3://{self.name}", f"s3://{self.name}/warehouse"
        s3.client.create_bucket(Bucket=self.name)

    def put(self, key, body):
        self.s3.client.put_object(Bucket=self.name, Key=key, Body=body)

    def keys(self, prefix):
        pages = self.s3.client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix)
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def delta(self, path):
        return DeltaTable(f"{self.warehouse}/{path}", storage_options={"endpoint": self.s3.url, "allow_http": "true"})

    def table(self, path):
        return pl.DataFrame(self.delta(path).to_pyarrow_dataset().to_table())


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
