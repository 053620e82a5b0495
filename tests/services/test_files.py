"""Files that other programs write come back equal, or are refused. `KINDLING_FILE_SEEDS=500` tries more tables."""

import csv
import datetime
import json
import os
import random
import subprocess

import duckdb
import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

BATCH = 30
SEEDS = int(os.environ.get("KINDLING_FILE_SEEDS", "90"))
PIECES = ["a", "Bo", "é", "日", " ", ",", ";", "\t", "|", '"', "'", "\\", "\n", "\r", "\r\n", "1,5", "x;y", "NA", "#"]
TYPES = {"i64": pl.Int64, "f64": pl.Float64, "bool": pl.Boolean, "Date": pl.Date, "String": pl.String}


def run(folder, sources, sql="select * from raw.{}"):
    """Copies each source to a table of its name, and gives the report of each pipe."""
    settings = {
        "entities": {f"raw.{name}": source for name, source in sources.items()},
        "pipes": {name: {"output": f"out.{name}", "sql": sql.format(name)} for name in sources},
    }
    (folder / "settings.yaml").write_text(json.dumps({"kindling": settings}))
    command = [os.environ["KINDLING"], "run", "--format", "json"]
    done = subprocess.run(command, cwd=folder, check=False, capture_output=True, text=True)
    assert "panicked" not in done.stderr
    pipes = {pipe["id"]: pipe for pipe in json.loads(done.stdout)["pipes"]}
    # One file that is refused before any write keeps the other pipes from starting.
    waiting = {name: source for name, source in sources.items() if pipes[name]["status"] == "skipped"}
    return pipes | (run(folder, waiting, sql) if 0 < len(waiting) < len(sources) else {})


def stored(folder, name):
    return pl.read_delta(str(folder / "warehouse/out" / name))


def random_table(rng):
    """The columns' types by name, and the rows."""
    pieces = rng.sample(PIECES, rng.randint(1, 5))

    def text():
        # A letter keeps a column of text from being one of numbers or of nulls.
        parts = [*rng.choices(pieces, k=rng.randint(0, 3)), "k"]
        rng.shuffle(parts)
        return "".join(parts)

    makers = {
        "i64": lambda: rng.randint(-5000, 5000),
        "f64": lambda: rng.randint(-9999, 9999) + rng.choice([0.5, 0.25, 0.0625]),
        "bool": lambda: rng.random() < 0.5,
        "Date": lambda: datetime.date(2000, 1, 1) + datetime.timedelta(rng.randint(0, 9000)),
        "String": text,
    }
    names = rng.sample(["id", "name", "net amount", "day", "note", "größe", "rate %"], rng.randint(1, 5))
    columns = {name: rng.choice([*TYPES, "String", "String"]) for name in names}

    def row(may_be_empty):
        # A row of nothing but nulls is a blank row, which is left out with a warning, unless it is inside one column.
        kept = None if may_be_empty and len(names) == 1 else rng.choice(names)
        return tuple(makers[ty]() if name == kept or rng.random() < 0.8 else None for name, ty in columns.items())

    return columns, [row(True) for _ in range(rng.choice([0, 1, 2, 5, 30]))] + [row(False)]


def write(rng, path, columns, rows):
    """Writes the table in a random dialect, and gives the options that describe it."""
    delimiter = rng.choice(",;\t|")
    quote = rng.choice(['"', '"', '"', "'"])
    newline = rng.choice(["\n", "\r\n", "\r"])
    header = rng.random() < 0.85
    options = {"delimiter": delimiter, "quote": quote, "escape": "", "header": header}
    frame = pl.DataFrame(rows, schema={name: TYPES[ty] for name, ty in columns.items()}, orient="row")
    writer = rng.choice(["python", "polars", "duckdb"])
    if writer != "polars" and rng.random() < 0.3:
        options["escape"] = "\\"
        options["escape_unquoted"] = writer == "python"
    if writer == "python":
        # Some versions quote only the line ends that they write themselves, and cannot read such a file back.
        breaks = {char for row in rows for value in row for char in str(value)} & {"\r", "\n"}
        styles = [csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC] + [csv.QUOTE_MINIMAL] * 2 * (breaks <= set(newline))
        with path.open("w", newline="", encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"])) as file:
            lines = csv.writer(
                file,
                delimiter=delimiter,
                quotechar=quote,
                escapechar=options["escape"] or None,
                doublequote=not options["escape"],
                lineterminator=newline,
                quoting=rng.choice(styles),
            )
            lines.writerows([list(columns)] * header + rows)
    elif writer == "polars":
        decimal_comma = delimiter == ";" and len(columns) > 1 and rng.random() < 0.5
        frame.write_csv(
            path,
            separator=delimiter,
            quote_char=quote,
            line_terminator=newline,
            include_header=header,
            decimal_comma=decimal_comma,
            quote_style=rng.choice(["necessary", "always", "non_numeric"]),
        )
    else:
        copy = "copy frame to $1 (format csv, delimiter $2, quote $3, escape $4, new_line $5, header $6)"
        database = duckdb.connect()
        database.register("frame", frame.to_arrow())
        database.execute(copy, [str(path), delimiter, quote, options["escape"] or quote, newline, header])
    return options


def random_source(seed, folder):
    """A source that may or may not state its dialect and columns, with the names and rows that it must give."""
    rng = random.Random(seed)
    columns, rows = random_table(rng)
    path = folder / f"{seed}.csv"
    options = write(rng, path, columns, rows)
    is_stated = rng.random() < 0.3
    source = {"path": path.name} | (options if is_stated else {})
    # What follows leaves no trace in some files, so no reader could detect it.
    if not options["header"]:
        source["header"] = False
        if len(columns) == 1:
            source["delimiter"] = options["delimiter"]
    text = "".join(str(value) for row in rows for value in row)
    if options["escape"] and "\\" in text:
        source["escape"] = options["escape"]
    if options["quote"] == "'" and '"' in text:
        source["quote"] = "'"
    entity = {"csv": source}
    if rng.random() < 0.4:
        entity["columns"] = {name: f"Option<{ty}>" for name, ty in columns.items()}
    has_names = options["header"] or "columns" in entity
    names = list(columns) if has_names else [f"column_{at + 1}" for at in range(len(columns))]
    return entity, names, rows, is_stated


@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_a_random_table_comes_back_equal_or_is_refused(tmp_path, first):
    cases = {f"seed_{seed}": random_source(seed, tmp_path) for seed in range(first, first + BATCH)}
    pipes = run(tmp_path, {name: entity for name, (entity, *_) in cases.items()})
    wrong = []
    refused = 0
    for name, (entity, names, rows, is_stated) in cases.items():
        pipe = pipes[name]
        content = (tmp_path / entity["csv"]["path"]).read_bytes()[:200]
        if pipe["status"] == "succeeded":
            table = stored(tmp_path, name)
            # Nothing in a file tells whether `'a'` is quoted or `a\\b` escaped, so a warning names the option.
            is_reported = any(option in " ".join(pipe["warnings"]) for option in ["`quote = ", "`escape_unquoted`"])
            if (table.columns, table.rows()) != (names, rows) and not is_reported:
                wrong.append((name, entity, content, table.columns, table.rows()[:3], pipe["warnings"]))
        else:
            refused += 1
            if is_stated or pipe["status"] != "failed":
                wrong.append((name, entity, content, pipe["message"]))
    assert not wrong, "\n".join(map(str, wrong))
    assert refused < BATCH / 3


def test_a_workbook_gives_the_values_that_were_typed_in(tmp_path):
    rows = [
        (1, "007", 0.1, datetime.date(1999, 12, 31), datetime.datetime(2024, 2, 29, 23, 59, 59), True),
        (2, "a\nb", None, datetime.date(2024, 2, 29), datetime.datetime(2024, 3, 1), False),
    ]
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Stock")
    for row in [("n", "code", "share", "day", "at", "open"), *rows]:
        sheet.append(row)
    book.save(tmp_path / "1900.xlsx")
    book.epoch = datetime.datetime(1904, 1, 1)
    book.save(tmp_path / "1904.xlsx")
    pipes = run(
        tmp_path, {"found": {"excel": "1900.xlsx"}, "named": {"excel": {"path": "1904.xlsx", "sheet": "Stock"}}}
    )
    assert "`Stock` is read, and not `Sheet`" in pipes["found"]["warnings"][0]
    assert pipes["named"]["warnings"] == []
    for name in pipes:
        assert stored(tmp_path, name).with_columns(pl.col("at").dt.replace_time_zone(None)).rows() == rows


def test_parquet_types_that_delta_lacks_are_cast_or_left_out(tmp_path):
    ends = [datetime.datetime(1, 1, 1), datetime.datetime(9999, 12, 31, 23, 59, 59, 999_999)]
    table = pa.table(
        {
            "at": ends,
            "opens": [datetime.time(8, 15), None],
            "takes": [datetime.timedelta(hours=2), None],
            "slots": [[datetime.time(1)], []],
        }
    )
    pq.write_table(table, tmp_path / "spark.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    pq.write_table(table, tmp_path / "arrow.parquet", use_deprecated_int96_timestamps=True)
    sources = {name: {"parquet": f"{name}.parquet"} for name in ["spark", "arrow"]}
    assert "cast it" in run(tmp_path, {"arrow": sources["arrow"]})["arrow"]["message"]
    run(tmp_path, sources, 'select "at", cast(opens as varchar) as opens from raw.{}')
    for name in sources:
        rows = stored(tmp_path, name).with_columns(pl.col("at").dt.replace_time_zone(None)).rows()
        assert rows == [(ends[0], "08:15:00"), (ends[1], None)]
