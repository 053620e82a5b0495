"""The checker behind `query!` passes what the engine plans, and catches a misspelt name in it."""

import json
import os
import re
import subprocess

from tests.oracle.generate.queries import generate_cases
from tests.oracle.tables import SCHEMA

TYPES = {"i32": "int", "i64": "bigint", "f64": "double", "bool": "boolean", "String": "text"}


def sql_type(declared):
    plain = declared.removeprefix("Option<").removesuffix(">")
    return TYPES.get(plain) or re.sub(r"<(\d+), ?(\d+)>?", r"(\1, \2)", plain)


def test_generated_queries_pass_and_their_misspellings_do_not(tmp_path):
    """`CHECKER_QUERIES=5000` tries more of them."""
    queries = tmp_path / "queries.jsonl"
    with queries.open("w") as file:
        for case in generate_cases(5, int(os.environ.get("CHECKER_QUERIES", "400"))):
            tables = {
                table.name: {column.name: sql_type(column.declared) for column in table.columns}
                for table in case.tables
            }
            print(json.dumps({"tables": tables, "sql": case.query.sql().replace(f"{SCHEMA}.", "")}), file=file)
    command = ["cargo", "test", "--package", "kindling-rs-sql", "--lib", "--", "--ignored", "--nocapture"]
    subprocess.run(command, env={**os.environ, "QUERIES": str(queries)}, check=True)
