"""The known differences between Kindling's SQL and DuckDB's. No result is excused after the fact.

Each is a place where PostgreSQL and DuckDB disagree. Either DuckDB's query is spelled to mean what Kindling chose, or
the generator stays within what both mean.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class KnownDifference:
    """`setup` is a statement that DuckDB runs first."""

    reason: str
    handling: str
    setup: str | None = None


KNOWN_DIFFERENCES = (
    KnownDifference(
        "An integer divided by an integer is truncated, as in PostgreSQL. DuckDB gives a double.",
        "DuckDB's query has `//`.",
    ),
    KnownDifference(
        "Dividing an exact number by zero is an error, as in PostgreSQL. DuckDB's `/` gives infinity.",
        "DuckDB's divisor goes through `nonzero`. A float is never divided by zero.",
        "create macro nonzero(x) as case when x = 0 then error('Division by zero') else x end",
    ),
    KnownDifference(
        "A quotient or an average of decimals is a Decimal<38, 18>. DuckDB gives a double.",
        "Such a value is only an output column, and is compared with a tolerance.",
    ),
    KnownDifference(
        "Integer literals and sums have 64 bits, and arithmetic may widen. DuckDB's literals have 32, its sums 128.",
        "DuckDB's operands go through `wide`, and a sum is cast to bigint. After an overflow there, an answer of "
        "Kindling's is checked against DuckDB's with 128 bits.",
        "create macro wide(x) as cast(x as bigint)",
    ),
    KnownDifference(
        "Decimals of different scales keep their digits, as in PostgreSQL. Beside one of 38 digits, such as a sum, "
        "DuckDB rounds the other in CASE, coalesce, greatest, least, set operations and IN of a subquery.",
        "DuckDB's operands are first cast to the type of their sum, or go through `exact`.",
        "create macro exact(x) as cast(x as decimal(38, 16))",
    ),
    KnownDifference(
        "A date plus whole days or months is a date. Both others give a timestamp, as all do for date_trunc of a date.",
        "DuckDB's sum is cast to a date, and a date compares equal to its midnight.",
    ),
    KnownDifference(
        "Nulls sort last ascending and first descending, as in PostgreSQL. DuckDB always puts them last.",
        "Every sort key says NULLS FIRST or NULLS LAST.",
    ),
    KnownDifference(
        "Patterns are PostgreSQL's: SIMILAR TO reads `%` and `_` but not `.`, and a backslash escapes in LIKE.",
        "No generated pattern has these characters in those places.",
    ),
    KnownDifference(
        "`extract` gives an integer in DuckDB. PostgreSQL gives a decimal, whose seconds have a fraction.",
        "A field counts as an integer, and seconds are only taken from whole seconds.",
    ),
    KnownDifference(
        "Text with a fraction is not an integer, as in PostgreSQL. DuckDB rounds it.",
        "DuckDB's text goes through `whole` before a try_cast to an integer.",
        r"create macro whole(x) as case when regexp_full_match(x, '\s*[-+]?\d+\s*') then x end",
    ),
    KnownDifference(
        "The two disagree on rounding a float that ends in a half, on a negative start of substr, on upper('ß'), and "
        "on the text of a float, of a computed decimal and of a year outside 1 to 9999.",
        "None of these is generated.",
    ),
    KnownDifference(
        "DuckDB has no correlated IN of a tuple.",
        "DuckDB's query spells every IN of a tuple by its definition, `TUPLE_IN`.",
    ),
    KnownDifference(
        "Semi and anti joins are written LEFT SEMI and LEFT ANTI, as in Spark. PostgreSQL has neither.",
        "DuckDB's query leaves out LEFT.",
    ),
)

WIDEST_INTEGERS = "create or replace macro wide(x) as cast(x as hugeint)"

TUPLE_IN = (
    "case when exists (select 1 from {2} s(x, y) where {0} = s.x and {1} = s.y) then true "
    "when exists (select 1 from {2} s(x, y) where ({0} = s.x and {1} = s.y) is null) then null else false end"
)
