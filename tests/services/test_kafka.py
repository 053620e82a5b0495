"""A Kafka source loses nothing in silence, and does not take silence for an empty topic."""

import json
import time

import servers
import topics
from support import eventually
from topics import Topics, copies, health, ids, streaming


def edit_cursor(project, change):
    path = max(project.folder.glob("warehouse/out/events/_kindling/0*.json"))
    manifest = json.loads(path.read_text())
    source = manifest["cursor"]["position"]["source"]
    source["cursor"] = json.dumps(change(json.loads(source["cursor"])))
    path.write_text(json.dumps(manifest))


def test_a_topic_that_was_made_again_is_data_loss(project, mock_cluster):
    mock_cluster.create("events")
    mock_cluster.send(1, 2)
    copies(project, mock_cluster)
    project.ask("run")
    mock_cluster.delete("events")
    mock_cluster.create("events")
    mock_cluster.send(*range(10, 15))
    assert "the topic `events` was deleted and made anew" in project.refusal("run")
    copies(project, mock_cluster, on_data_loss="warn", max_rows_per_batch=2)
    assert "going on with what is left" in project.ask("run")["pipes"][0]["warnings"][0]
    assert ids(project) == [1, 2, *range(10, 15)]


def test_another_cluster_is_data_loss(project, tansu):
    with servers.kafka(None, "--cluster-id", "other") as address:
        other = Topics(address)
        for kafka in tansu, other:
            kafka.create("events")
            kafka.send(1, 2)
        copies(project, tansu)
        project.ask("run")
        copies(project, other)
        assert "and this is `other`" in project.refusal("run")


def test_a_partition_that_was_cut_back_and_has_grown_is_data_loss(project, mock_cluster):
    """No broker at hand can cut a log, so the cursor is given the epoch that the lost leader would have left in it."""
    mock_cluster.create("events")
    mock_cluster.send(1, 2)
    copies(project, mock_cluster)
    project.ask("run")

    def from_another_leader(cursor):
        cursor["topics"]["events"]["partitions"]["0"]["last"]["leader_epoch"] += 1
        return cursor

    edit_cursor(project, from_another_leader)
    mock_cluster.send(3)
    assert "events/0: the message at offset 1 is not the one that was read" in project.refusal("run")


def test_a_refused_offset_between_the_ends_is_data_loss(project, mock_cluster):
    mock_cluster.create("events")
    mock_cluster.send(1)
    mock_cluster.disturb(topics.FETCH, 1, error=topics.OFFSET_OUT_OF_RANGE)
    copies(project, mock_cluster)
    assert "was cut back" in project.refusal("run")


def test_a_cursor_of_the_first_release_goes_on(project, mock_cluster):
    mock_cluster.create("events")
    mock_cluster.send(1, 2)
    copies(project, mock_cluster)
    project.ask("run")
    edit_cursor(project, lambda _: {"events": {"0": 2}})
    mock_cluster.send(3)
    project.ask("run")
    assert ids(project) == [1, 2, 3]


def test_a_slow_fetch_is_awaited_and_no_group_is_needed(project, mock_cluster):
    mock_cluster.create("events")
    mock_cluster.send(1)
    mock_cluster.disturb(topics.FETCH, 10, delay_ms=6000)
    mock_cluster.disturb(topics.FIND_COORDINATOR, 100, error=topics.GROUP_AUTHORIZATION_FAILED)
    copies(project, mock_cluster)
    project.ask("run")
    assert ids(project) == [1]


def test_a_partition_that_cannot_be_read_is_a_stall(project, mock_cluster):
    mock_cluster.create("events", 2)
    mock_cluster.send(1)
    copies(project, mock_cluster)
    with streaming(project):
        eventually(lambda: health(project).get("rows_written") == 1)
        mock_cluster.steer("partition_set_leader", "events", 1, -1)
        eventually(lambda: health(project)["state"] == "stalled")
        assert "events/1 has no leader" in health(project)["last_error"]
        mock_cluster.disturb(topics.FETCH, 1000, error=topics.STORAGE_ERROR)
        mock_cluster.steer("partition_set_leader", "events", 1, 1)
        mock_cluster.send(2)
        eventually(lambda: "events/0 has unread messages" in health(project)["last_error"])


def test_a_pattern_that_matches_nothing_and_oidc_are_refused(project, mock_cluster):
    mock_cluster.create("events-eu")
    copies(project, mock_cluster, pattern="events-*")
    assert "no topic matches `events-*`" in project.refusal("run")
    copies(project, mock_cluster, options={"sasl.oauthbearer.method": "oidc"})
    assert "OAUTHBEARER with OIDC, which is not supported" in project.refusal("run")


def test_reading_starts_and_ends_at_offsets(project, mock_cluster):
    mock_cluster.create("events", 2)
    mock_cluster.send(*range(5))
    mock_cluster.send(*range(10, 15), partition=1)
    copies(project, mock_cluster, start={2: 0})
    assert "`start` names partition 2, which this source does not read" in project.refusal("run")
    copies(project, mock_cluster, start={"events": {0: 2}}, end=["0=4", "events:1=1"])
    assert project.ask("stream")["status"] == "succeeded"
    assert ids(project) == [2, 3, 10]
    assert project.ask("run")["pipes"][0]["status"] == "unchanged"
    copies(project, mock_cluster)
    project.ask("run")
    assert ids(project) == [2, 3, 4, *range(10, 15)]


def test_reading_starts_and_ends_at_times(project, tansu):
    tansu.create("events")
    for day in range(5):
        tansu.send(day, timestamp=1_709_251_200_000 + day * 86_400_000)
    copies(project, tansu, start="2024-03-02", end="2024-03-04T00:00:00Z")
    project.ask("stream")
    assert ids(project) == [1, 2]


def test_lineage_names_each_topic_and_metrics_name_their_pipeline(project, mock_cluster):
    for topic in "east", "west":
        mock_cluster.send(1, topic=topic)
    copies(project, mock_cluster, topic=["east", "west"])
    settings = json.loads((project.folder / "settings.yaml").read_text())["kindling"]
    project.declare(**settings, monitoring={"openlineage": {"file": "lineage.jsonl"}, "prometheus": "sales.prom"})
    project.ask("run")
    events = map(json.loads, (project.folder / "lineage.jsonl").read_text().splitlines())
    assert {dataset["name"] for event in events for dataset in event["inputs"]} == {"east", "west"}
    assert 'kindling_run_succeeded{pipeline="sales"} 1' in (project.folder / "sales.prom").read_text()


TIMED = {"id": "i64", "at": "Timestamp"}
WINDOWS = "select date_bin(interval '{}', at) as start, count(*) as n from {} group by 1"


def test_a_backlog_makes_no_ordered_row_late_here_or_downstream(project, mock_cluster):
    mock_cluster.create("events", 3)
    for partition in range(3):
        mock_cluster.send(*({"id": 1, "at": f"2024-03-01T08:{m:02}:00Z"} for m in range(60)), partition=partition)
    # It must not move its partition's watermark.
    mock_cluster.send({"id": -1, "at": "2030-01-01T00:00:00Z"})
    rule = {"type": "validate.range", "column": "id", "min": 0, "on_fail": "drop"}
    source = {"brokers": mock_cluster.address, "topic": "events", "max_rows_per_batch": 20}
    windowed = {"incremental": True, "watermark": {"column": "at", "delay": "5m"}}
    pipes = {
        "take": {"output": "out.events", "sql": "select * from raw.events", "incremental": True},
        "direct": {"output": "out.direct", "sql": WINDOWS.format("10 minutes", "raw.events")} | windowed,
        "later": {"output": "out.later", "sql": WINDOWS.format("10 minutes", "out.events")} | windowed,
    }
    project.declare(entities={"raw.events": {"kafka": source, "columns": TIMED, "validate": rule}}, pipes=pipes)
    with streaming(project, "--trigger=continuous"):
        for pipe in "direct", "later":
            eventually(lambda: [health(project, pipe).get(key) for key in ("rows_written", "rows_held")] == [5, 30])  # noqa: B023
            assert project.column(f"select n from out.{pipe}") == [30] * 5


def test_only_idle_lets_the_clock_close_windows(project, mock_cluster):
    mock_cluster.create("events", 2)
    mock_cluster.send({"id": 1, "at": "2024-03-01T08:00:00Z"})
    windowed = {"sql": WINDOWS.format("1 second", "raw.events")}
    copies(project, mock_cluster, TIMED, pipe=windowed | {"watermark": {"column": "at", "delay": "0s"}})
    project.ask("run")
    time.sleep(1.1)
    assert project.ask("run")["pipes"][0]["status"] == "unchanged"
    copies(project, mock_cluster, TIMED, pipe=windowed | {"watermark": {"column": "at", "delay": "0s", "idle": "1s"}})
    with streaming(project):
        eventually(lambda: health(project).get("rows_written") == 1)
        assert (health(project)["rows_held"], project.column("select n from out.events")) == (0, [1])


def test_a_header_whose_name_is_no_text_blocks_nothing(project, mock_cluster):
    mock_cluster.create("events")
    mock_cluster.send_with_header(b'{"id": 1}', b"caf\xe9")
    copies(project, mock_cluster)
    project.ask("run")
    assert ids(project) == [1]


def test_what_is_deleted_after_the_end_is_no_loss(project, mock_cluster):
    mock_cluster.create("events")
    mock_cluster.send(1, 2)
    copies(project, mock_cluster, end={0: 1})
    project.ask("run")
    # The broker keeps 5 MB.
    mock_cluster.send(*["x" * 900_000] * 7)
    project.ask("run")
    assert ids(project) == [1]


def test_the_clock_waits_for_the_pipe_that_fills_a_table(project, mock_cluster):
    mock_cluster.create("events")
    mock_cluster.send({"id": 1, "at": "2024-03-01T08:00:00Z"})
    watermark = {"column": "at", "delay": "0s", "idle": "1s"}
    windows = {"output": "out.counts", "sql": WINDOWS.format("1 second", "out.events"), "watermark": watermark}
    copies(project, mock_cluster, TIMED)
    settings = json.loads((project.folder / "settings.yaml").read_text())["kindling"]
    settings["pipes"]["count"] = windows | {"incremental": True}
    project.declare(**settings)
    project.ask("run")
    mock_cluster.send({"id": 2, "at": "2024-03-01T08:00:00.5Z"})
    mock_cluster.disturb(topics.FETCH, 1, delay_ms=2500)
    with streaming(project):
        eventually(lambda: health(project, "count").get("rows_written") == 1)
    assert project.column("select n from out.counts") == [2]
