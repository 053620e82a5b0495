"""Starts the examples' binaries."""

import json
import os
import subprocess
from pathlib import Path


def command(example, warehouse, *args):
    return [Path(os.environ["KINDLING_EXAMPLES"]) / example, *args, "--warehouse", warehouse]


def ask(example, warehouse, *args, check=True):
    """What a command prints, as JSON."""
    done = subprocess.run(command(example, warehouse, *args, "--format", "json"), check=check, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def run(example, warehouse, *args, check=True):
    return ask(example, warehouse, "run", *args, check=check)
