"""A folder in which the program `$KINDLING` runs the pipes of a settings file."""

import json
import os
import subprocess

from deltalake import DeltaTable


class Project:
    def __init__(self, folder):
        self.folder = folder
        self.program = os.environ["KINDLING"]

    def put(self, path, text):
        (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / path).write_text(text)

    def declare(self, **settings):
        # JSON is YAML too.
        self.put("settings.yaml", json.dumps({"kindling": settings}, ensure_ascii=False))

    def call(self, *args):
        command = [self.program, *args, "--format", "json"]
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False, timeout=120)

    def start(self, *args):
        return subprocess.Popen([self.program, *args], cwd=self.folder, stdout=subprocess.DEVNULL)

    def ask(self, *args):
        """What a command prints. It must succeed."""
        done = self.call(*args)
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout)

    def refusal(self, *args):
        """All that a command prints. It must fail."""
        done = self.call(*args)
        assert done.returncode in (1, 2), done.stdout + done.stderr
        return done.stdout + done.stderr

    def rows(self, table, *columns):
        """The rows of `table` in order, as delta-rs reads them."""
        stored = DeltaTable(self.folder / "warehouse" / table.replace(".", "/")).to_pyarrow_table(
            columns=list(columns) or None
        )
        return sorted((tuple(row.values()) for row in stored.to_pylist()), key=lambda row: row[0])

    def column(self, query):
        return [next(iter(row.values()), None) for row in self.ask("sql", query)]
