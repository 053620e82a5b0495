"""Time `events.rs` on a Kafka broker on loopback: throughput, latency, and whether a long stream slows down.

usage: streaming.py FOLDER [throughput | latency | endurance ...]
"""

import json
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl
from confluent_kafka import Producer
from measure import build, median, timed

# librdkafka's own broker keeps only the last 5 MB of each partition.
PARTITIONS = 96
BACKLOG = 3_000_000
RATE = 10_000
KINDS = ["view", "click", "buy"]


class Topic:
    """A topic on librdkafka's mock cluster, which speaks Kafka's protocol over TCP from a thread of this process."""

    def __init__(self, folder: Path, program: Path, topics: int, linger: int, **options: int) -> None:
        self.producer = Producer({"test.mock.num.brokers": 1, "linger.ms": linger, "queue.buffering.max.messages": 0})
        [broker] = self.producer.list_topics(timeout=10).brokers.values()
        # Each topic that it makes has four partitions.
        self.names = [f"events{n}" for n in range(topics)]
        for name in self.names:
            self.producer.list_topics(name, timeout=10)
        source = {"brokers": f"{broker.host}:{broker.port}", "topic": self.names, **options}
        (folder / "settings.yaml").write_text(json.dumps({"kindling": {"entities": {"raw.events": source}}}))
        self.folder, self.program, self.table, self.sent = folder, program, folder / "warehouse/silver/events", 0
        self.reset()

    def reset(self) -> None:
        shutil.rmtree(self.folder / "warehouse", ignore_errors=True)

    def send(self, count: int) -> None:
        """Messages of about 105 bytes, of which one in a thousand breaks a rule."""
        now = time.time_ns() // 1000
        for n in range(self.sent, self.sent + count):
            amount = "-1" if n % 1000 == 999 else f"{n % 500}.{n % 97:02}"
            message = f'{{"id":{n},"user":{n * 7919 % 100_000},"kind":"{KINDS[n % 3]}","page":"/items/{n % 5000}",'
            self.producer.produce(
                self.names[n // 4 % len(self.names)], f'{message}"amount":{amount},"sent":{now}}}', partition=n % 4
            )
        self.sent += count
        self.producer.poll(0)

    @contextmanager
    def streaming(self, trigger: str) -> Iterator[subprocess.Popen[bytes]]:
        with subprocess.Popen(
            [self.program, "stream", "--trigger", trigger], cwd=self.folder, stdout=subprocess.DEVNULL
        ) as stream:
            try:
                yield stream
            finally:
                stream.send_signal(signal.SIGTERM)

    def commits(self) -> Iterator[tuple[float, list[Path]]]:
        """When each batch became readable, and its files. A log entry gets its name last, which sets its `ctime`."""
        for entry in sorted(self.table.glob("_delta_log/*.json")):
            added = [action["add"] for action in map(json.loads, entry.read_text().splitlines()) if "add" in action]
            if files := [self.table / file["path"] for file in added if file["dataChange"]]:
                yield entry.stat().st_ctime, files

    def verify(self) -> None:
        ids = pl.read_delta(str(self.table))["id"]
        assert ids.len() == ids.n_unique() == self.sent - self.sent // 1000, (ids.len(), self.sent)


def throughput(folder: Path, program: Path) -> None:
    topic, costs = Topic(folder, program, PARTITIONS // 4, linger=500), []
    topic.send(BACKLOG)
    topic.producer.flush()
    for _ in range(3):
        topic.reset()
        costs.append(timed([program, "stream", "--trigger", "available-now"], folder))
        topic.verify()
    print(f"throughput: {BACKLOG / median(costs).seconds:,.0f} messages a second; {median(costs)}")


def latency(folder: Path, program: Path) -> None:
    topic = Topic(folder, program, 1, linger=5)
    with topic.streaming("continuous"):
        time.sleep(2)
        began = time.monotonic()
        while (elapsed := time.monotonic() - began) < 30:
            topic.send(int(elapsed * RATE) - topic.sent)
            time.sleep(0.001)
        topic.producer.flush()
        time.sleep(2)
    topic.verify()
    waits = pl.concat(at * 1e3 - pl.read_parquet(files)["sent"] / 1e3 for at, files in topic.commits())
    print("latency:", ", ".join(f"{share:.1%} in {waits.quantile(share):.0f} ms" for share in (0.5, 0.99, 0.999)))


def endurance(folder: Path, program: Path) -> None:
    """Batches of 500 messages, one after another. Each figure is a mean over the 100 batches around its number."""
    topic, memory = Topic(folder, program, PARTITIONS // 4, linger=500, max_rows_per_batch=500), []
    topic.send(5_100 * 500)
    topic.producer.flush()
    with topic.streaming("available-now") as stream:
        while stream.poll() is None:
            memory.append((time.time(), int(Path(f"/proc/{stream.pid}/statm").read_text().split()[1]) * 4096 / 1e6))
            time.sleep(0.1)
    topic.verify()
    times = [at for at, _ in topic.commits()]
    for batch in (100, 1000, 5000):
        start, end = times[batch - 50], times[batch + 50]
        resident = [megabytes for at, megabytes in memory if start <= at <= end]
        print(f"batch {batch}: {(end - start) * 10:.1f} ms, {sum(resident) / len(resident):.0f} MB")


def main(folder: Path, chosen: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    program = build("bench", "events")
    for measure in (throughput, latency, endurance):
        if measure.__name__ in chosen or not chosen:
            measure(folder.resolve(), program)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
