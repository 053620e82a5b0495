"""Runs a case on DuckDB."""

import duckdb

from .dialect import KNOWN_DIFFERENCES, WIDEST_INTEGERS
from .results import Answer, Failure, Result
from .tables import SCHEMA, Case, Table


class DuckDb:
    """A database in memory. With `widest`, its integer arithmetic has 128 bits."""

    def __init__(self, *, widest: bool = False) -> None:
        self._widest = widest
        self._connect()

    def run(self, case: Case) -> Result:
        try:
            self._load(case.tables)
            return Answer.from_arrow(self._connection.sql(case.query.sql(for_duckdb=True)).to_arrow_table())
        except (duckdb.InternalException, duckdb.FatalException) as error:
            # DuckDB may refuse every later query after an internal error.
            self._connect()
            return Failure(str(error))
        except (duckdb.Error, OSError) as error:
            # An error that comes while the rows are fetched arrives through Arrow, as an OSError.
            return Failure(str(error))

    def _connect(self) -> None:
        self._connection = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
        self._loaded: tuple[Table, ...] = ()
        self._connection.execute("set timezone = 'UTC'")
        for difference in KNOWN_DIFFERENCES:
            if difference.setup:
                self._connection.execute(difference.setup)
        if self._widest:
            self._connection.execute(WIDEST_INTEGERS)

    def _load(self, tables: tuple[Table, ...]) -> None:
        if tables == self._loaded:
            return
        self._connection.execute(f"drop schema if exists {SCHEMA} cascade; create schema {SCHEMA}")
        for table in tables:
            self._connection.from_arrow(table.arrow()).create(f"{SCHEMA}.{table.name}")
        self._loaded = tables
