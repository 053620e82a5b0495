"""Runs generated SQL on Kindling and on DuckDB, and compares the answers.

Where PostgreSQL and DuckDB agree, Kindling must give that answer or a clear error. `dialect.py` lists where they do not.

    KINDLING=path/to/program python -m tests.oracle --seed 1 --queries 5000
"""
