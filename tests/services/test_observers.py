"""A browser, a terminal, and the clients of Prometheus and OpenLineage take in what Kindling writes for them."""

import csv
import dataclasses
import functools
import http.server
import importlib
import json
import os
import pkgutil
import pty
import re
import shutil
import subprocess
import termios
import threading
import typing
from html.parser import HTMLParser

import attrs
import pytest
from openlineage.client import generated
from prometheus_client.parser import text_string_to_metric_families
from support import ask, command, run

HOSTILE = "</td></svg><img src=/x><script>document.title='taken'</script>\"'"


@pytest.fixture
def settings(tmp_path):
    """Runs `quality` with the hostile text as a value, a tag and a check's name, and returns the flag for its settings."""
    with (tmp_path / "customers.csv").open("w", newline="") as file:
        rows = [[1, "A", "", "FR"], [2, "B", "", "DE"], [3, HOSTILE, "", "FR"], [3, "C", "", "FR"]]
        csv.writer(file).writerows(
            [["id", "name", "email", "country", "signed_up"], *[[*r, "2024-01-01"] for r in rows]]
        )
    rule = {"type": "validate.range", "column": "id", "max": 1, "on_fail": "warn", "name": HOSTILE + "\\\n"}
    kindling = {
        "entities": {
            "raw.customers": {"path": str(tmp_path / "customers.csv")},
            "silver.customers": {"name": HOSTILE, "tags": {"a": HOSTILE}, "validate": [rule]},
        },
        "monitoring": {"prometheus": str(tmp_path / "metrics"), "openlineage": {"file": str(tmp_path / "events")}},
    }
    (tmp_path / "settings.yaml").write_text(json.dumps({"kindling": kindling}))
    flag = f"--settings={tmp_path / 'settings.yaml'}"
    run("quality", tmp_path / "warehouse", flag)
    return flag


@dataclasses.dataclass
class Page(HTMLParser):
    tags: list = dataclasses.field(default_factory=list)
    texts: list = dataclasses.field(default_factory=list)

    def __post_init__(self):
        super().__init__()

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append((self.tags[-1][0] if self.tags else None, text))


def test_a_browser_shows_a_hostile_value_as_text(tmp_path, settings):
    ask("quality", tmp_path / "warehouse", "report", settings, "--out", tmp_path / "site/report.html")
    requests = []

    class Site(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Site, directory=tmp_path / "site")
    ) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
        flags += " --disable-component-update --dump-dom" + (" --no-sandbox" if os.geteuid() == 0 else "")
        url = f"http://127.0.0.1:{site.server_port}/report.html#raw.customers"
        browser = [shutil.which("chromium"), *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", url]
        shown = subprocess.run(browser, check=True, capture_output=True, text=True, timeout=120).stdout
        site.shutdown()

    page = Page()
    page.feed(shown)
    assert ("td", HOSTILE) in page.texts and ("code", HOSTILE + "\\\n") in page.texts
    assert ("title", "quality · Kindling") in page.texts
    assert [tag for tag, _ in page.tags if tag in ("img", "script")] == ["script"]
    assert requests == ["/report.html"]
    # The page's own script has run: it opens the entity in the URL.
    assert [
        found for tag, found in page.tags if tag == "details" and found["id"] == "raw.customers" and "open" in found
    ]


def test_prometheus_reads_the_metrics(tmp_path, settings):
    families = {family.name: family for family in text_string_to_metric_families((tmp_path / "metrics").read_text())}
    failed = {sample.labels["check"]: sample.value for sample in families["kindling_check_rows_failed"].samples}
    assert (failed[HOSTILE + "\\\n"], failed["unique(id)"]) == (1, 2)
    assert families["kindling_run_succeeded"].samples[0].value == 1


@functools.cache
def schemas():
    """OpenLineage generates a class from each of its JSON schemas. These are they, by the schema's URL."""
    modules = [
        importlib.import_module(f"{generated.__name__}.{m.name}") for m in pkgutil.iter_modules(generated.__path__)
    ]
    classes = [
        found
        for module in modules
        for found in vars(module).values()
        if "_get_schema" in getattr(found, "__dict__", {})
    ]
    return {found._get_schema(): found for found in classes}


def conform(value, wanted):
    """Builds `value` as the type `wanted`, which fails at a field that is missing, unknown or of another type."""
    origin, arguments = typing.get_origin(wanted), typing.get_args(wanted)
    if type(None) in arguments:
        return conform(value, arguments[0])
    if origin is list:
        return [conform(item, arguments[0]) for item in value]
    if origin is dict:
        return {key: conform(item, arguments[1]) for key, item in value.items()}
    if not attrs.has(wanted):
        assert isinstance(value, wanted) or value in wanted.__members__
        return value
    fields = dict(value)
    if url := fields.pop("_schemaURL", None) or fields.pop("schemaURL", None):
        assert issubclass(schemas()[url], wanted)
        wanted = schemas()[url]
    types = typing.get_type_hints(wanted)
    return wanted(**{name.lstrip("_"): conform(item, types[name]) for name, item in fields.items()})


def test_the_events_follow_the_openlineage_schemas(tmp_path, settings):
    run("quality", tmp_path / "warehouse", settings, "--param", "min_countries=9", check=False)
    lines = (tmp_path / "events").read_text().splitlines()
    events = [conform(json.loads(line), generated.base.RunEvent) for line in lines]
    assert [event.eventType for event in events] == 2 * ["START"] + 2 * ["COMPLETE"] + 2 * ["START"] + 2 * ["FAIL"]
    assert events[2].outputs[0].facets["columnLineage"].fields["email"].inputFields[0].field == "email"
    assert len(events[2].inputs[0].inputFacets["dataQualityAssertions"].assertions) == 4
    assert "only 2 countries" in events[6].run.facets["errorMessage"].message


@pytest.mark.parametrize("colour", [True, False])
def test_a_terminal_gets_live_progress(tmp_path, colour):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (40, 120))
    environment = {"TERM": "xterm"} | ({} if colour else {"NO_COLOR": "1"})
    shown = b""
    with subprocess.Popen(command("flights", tmp_path), stdout=terminal, stderr=terminal, env=environment):
        os.close(terminal)
        with pytest.raises(OSError):
            while True:
                shown += os.read(screen, 1 << 16)
    plain, colours = re.subn(r"\x1b\[[\d;]*m", "", shown.decode())
    assert re.search(r"clean_flights +[1-9][\d,]* rows read +[\d,]+/s +\d+\.\ds", plain)
    assert "✓ clean_flights   succeeded, 327,346 rows in" in plain and "started" not in plain
    assert bool(colours) == colour
