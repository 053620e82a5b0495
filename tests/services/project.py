"""A folder in which the program `$KINDLING` runs the pipes of a settings file."""

import json
import os
import subprocess


class Project:
    def __init__(self, folder):
        self.folder = folder

    def put(self, path, text):
        (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / path).write_text(text)

    def declare(self, **settings):
        # JSON is YAML too.
        self.put("settings.yaml", json.dumps({"kindling": settings}, ensure_ascii=False))

    def call(self, *args):
        command = [os.environ["KINDLING"], *args, "--format", "json"]
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False, timeout=120)

    def start(self, *args):
        return subprocess.Popen([os.environ["KINDLING"], *args], cwd=self.folder, stdout=subprocess.DEVNULL)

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

    def column(self, query):
        return [next(iter(row.values()), None) for row in self.ask("sql", query)]
