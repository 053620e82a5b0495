"""Kafka brokers that a test can steer, a schema registry, and settings that read a topic."""

import base64
import contextlib
import ctypes
import http.server
import json
import threading
from pathlib import Path

import confluent_kafka
from confluent_kafka.admin import AdminClient, NewTopic

# Numbers of the Kafka protocol.
FETCH, FIND_COORDINATOR = 1, 10
OFFSET_OUT_OF_RANGE, GROUP_AUTHORIZATION_FAILED, STORAGE_ERROR = 1, 30, 56


class Topics:
    """A client of the brokers at `address`."""

    def __init__(self, address):
        self.address = address
        # Tansu says that a partition ends after the first message of its last batch, so each batch has one.
        self.options = {"bootstrap.servers": address, "log_level": 0, "batch.num.messages": 1}
        self.producer = confluent_kafka.Producer(self.options)

    def create(self, topic, partitions=1):
        admin = AdminClient(self.options)
        admin.create_topics([NewTopic(topic, partitions, 1)])[topic].result(30)

    def delete(self, topic):
        admin = AdminClient(self.options)
        admin.delete_topics([topic])[topic].result(30)
        self.producer = confluent_kafka.Producer(self.options)

    def send(self, *values, topic="events", partition=0, **keys):
        """A number is sent as the `id` of an object, and a dict as JSON."""
        for value in values:
            row = {"id": value} if isinstance(value, int) else value
            self.producer.produce(topic, json.dumps(row) if isinstance(row, dict) else row, partition=partition, **keys)
        assert self.producer.flush(30) == 0


class MockCluster(Topics):
    """The cluster that librdkafka has for tests, through the functions of its `rdkafka_mock.h`."""

    def __init__(self):
        folder = Path(confluent_kafka.__file__).parent.with_name("confluent_kafka.libs")
        self.c = ctypes.CDLL(str(next(folder.glob("librdkafka*"))))
        self.c.rd_kafka_new.restype = self.c.rd_kafka_mock_cluster_new.restype = ctypes.c_void_p
        self.c.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
        self.client = ctypes.c_void_p(self.c.rd_kafka_new(0, None, None, ctypes.c_size_t(0)))
        self.cluster = ctypes.c_void_p(self.c.rd_kafka_mock_cluster_new(self.client, 1))
        # In later versions of a fetch, it crashes on a partition with no leader.
        self.steer("set_apiversion", FETCH, 0, 11)
        super().__init__(self.steer("cluster_bootstraps").decode())

    def steer(self, name, *args):
        encoded = (arg.encode() if isinstance(arg, str) else arg for arg in args)
        return getattr(self.c, f"rd_kafka_mock_{name}")(self.cluster, *encoded)

    def create(self, topic, partitions=1):
        self.steer("topic_create", topic, partitions, 1)

    def delete(self, topic):
        self.steer("topic_delete", topic)
        self.producer = confluent_kafka.Producer(self.options)

    def disturb(self, request, times, error=0, delay_ms=0):
        for _ in range(times):
            self.steer("broker_push_request_error_rtts", 1, request, ctypes.c_size_t(1), error, delay_ms)

    def send_with_header(self, value, name):
        """The Python client takes only text as a header's name. Each argument follows its `rd_kafka_vtype_t`."""
        topic, payload, copy = (1, b"events"), (4, value, ctypes.c_size_t(len(value))), (7, 2)
        self.c.rd_kafka_brokers_add(self.client, self.address.encode())
        assert self.c.rd_kafka_producev(self.client, *topic, *payload, *copy, 9, name, None, ctypes.c_size_t(0), 0) == 0
        assert self.c.rd_kafka_flush(self.client, 30_000) == 0

    def close(self):
        del self.producer
        self.steer("cluster_destroy")
        self.c.rd_kafka_destroy(self.client)


class Registry(http.server.ThreadingHTTPServer):
    """The routes of Confluent's schema registry that its serializers and Kindling use."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), RegistryRoutes)
        self.schemas, self.subjects, self.lookups, self.is_down = [], {}, 0, False
        self.url = f"http://reader:s3cret-word@127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()


class RegistryRoutes(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        entry = json.loads(self.rfile.read(int(self.headers["content-length"])))
        subject = self.path.split("?")[0].split("/")[2]
        if entry not in self.server.schemas:
            self.server.schemas.append(entry)
            self.server.subjects.setdefault(subject, []).append(entry)
        self.answer(200, entry | {"id": self.server.schemas.index(entry) + 1, "subject": subject, "version": 1})

    def do_GET(self):
        kind, name, number = (parts := self.path.split("?")[0].split("/"))[1], parts[2], parts[-1]
        known = self.server.schemas if kind == "schemas" else self.server.subjects.get(name, [])
        self.server.lookups += 1
        if self.server.is_down:
            self.answer(503, {})
        elif self.headers["authorization"] != "Basic " + base64.b64encode(b"reader:s3cret-word").decode():
            self.answer(401, {"error_code": 401})
        elif number.isdigit() and 0 < int(number) <= len(known):
            self.answer(200, known[int(number) - 1] | {"id": int(number), "subject": name, "version": int(number)})
        else:
            self.answer(404, {"error_code": 40403, "message": "Schema not found"})

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("content-length", str(len(text := json.dumps(body).encode())))
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, *_):
        pass


def copies(project, kafka, columns=None, entity=None, pipe=None, **source):
    """Declares the pipe `take`, which reads the topic `events` into `out.events`."""
    topic = {} if "pattern" in source else {"topic": "events"}
    raw = {"kafka": {"brokers": kafka.address} | topic | source, "columns": columns or {"id": "i64"}} | (entity or {})
    take = {"output": "out.events", "sql": "select * from raw.events", "incremental": True} | (pipe or {})
    project.declare(entities={"raw.events": raw}, pipes={"take": take})


def ids(project):
    return project.column("select id from out.events order by 1")


def health(project, pipe="take"):
    return next(iter(json.loads(project.call("status", pipe).stdout or "[]")), {})


@contextlib.contextmanager
def streaming(project, *flags):
    """A stream, which is killed when the block is left."""
    with project.start("stream", *flags) as stream:
        try:
            yield stream
        finally:
            stream.kill()
