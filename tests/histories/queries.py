"""The queries that pipes are made of. Each reads `{a}` and gives `id, shop, kind, amount, version`, so they chain."""

from dataclasses import dataclass
from enum import Enum, auto


class Ids(Enum):
    """What can be said of the ids in a result."""

    AS_INPUT = auto()  # Unique if those of the input are.
    UNIQUE = auto()
    REPEATED = auto()


@dataclass(frozen=True)
class Query:
    sql: str  # `{n}` is a small number, which an edit changes.
    ids: Ids


ALL = "id, shop, kind, amount, version"
JOINED = "a.id, a.shop, s.city as kind, a.amount * s.size + {n} as amount, a.version"
CITY_ID = "cast(coalesce(ascii(s.city), 0) as bigint)"
TOTALS = [
    "count(*)",
    "count(amount)",
    "sum(amount)",
    "sum(amount) filter (where kind = 'a')",
    "cast(avg(amount) * 1000 as bigint)",
    "cast(avg(cast(amount as decimal(18, 2))) * 1000 as bigint)",
    "cast(sum(cast(amount as double) / 4) * 4 as bigint)",
    "min(amount)",
    "max(amount) - min(version)",
    "count(distinct kind)",
]
BY_SHOP = "select coalesce(shop, -1) as id, shop, 'a' as kind, {total} + {n} as amount, count(*) as version from {a}"

FILTERS = [
    Query(f"select {ALL} from {{a}} where amount > {{n}}", Ids.AS_INPUT),
    Query("select id, shop, upper(kind) as kind, amount + {n} as amount, version from {a}", Ids.AS_INPUT),
    Query(f"select {ALL}, [kind, 'x'] as tags, amount / 4e0 as part from {{a}} where id <> {{n}}", Ids.AS_INPUT),
    Query("select id, shop, unnest([kind, 'x']) as kind, amount + {n} as amount, version from {a}", Ids.REPEATED),
]
JOINS = [
    Query(f"select {JOINED} from {{a}} a {kind} raw.shops s on a.shop = s.shop", Ids.AS_INPUT)
    for kind in ("join", "left join")
] + [
    Query(f"select {JOINED} from {{a}} a {kind} raw.shops s on a.shop = s.shop", Ids.REPEATED)
    for kind in ("right join", "full join")
]
OTHER_JOINS = [
    Query(f"select {JOINED} from raw.shops s, {{a}} a where a.shop = s.shop and a.amount > s.size", Ids.AS_INPUT),
    Query(f"select {JOINED} from raw.shops s right join {{a}} a using (shop)", Ids.AS_INPUT),
    Query(f"select {ALL} from {{a}} where shop in (select shop from raw.shops where size > {{n}})", Ids.AS_INPUT),
    Query(f"select {ALL} from {{a}} a left anti join raw.shops s on a.shop = s.shop and s.size > {{n}}", Ids.AS_INPUT),
    Query(
        "select a.id, a.shop, b.kind, a.amount + {n} as amount, a.version from {a} a join {a} b on a.shop = b.id",
        Ids.REPEATED,
    ),
    Query(
        "select a.id, a.shop, a.kind, t.total - a.amount + {n} as amount, a.version from {a} a"
        " left join (select shop, sum(amount) as total from {a} group by shop) t on a.shop = t.shop",
        Ids.AS_INPUT,
    ),
]
GROUPS = [
    Query(BY_SHOP.replace("{total}", total) + " group by shop" + having, Ids.UNIQUE)
    for total in TOTALS
    for having in ("", " having count(*) > 1")
]
JOINED_GROUPS = [
    Query(
        f"select {CITY_ID} as id, count(*) as shop, s.city as kind, {total} + {{n}} as amount, coalesce(sum(s.size), 0) as version"
        f" from {{a}} a {kind} raw.shops s on a.shop = s.shop group by s.city",
        Ids.UNIQUE,
    )
    for total in TOTALS
    for kind in ("join", "left join")
]
WINDOWS = [
    Query(
        "select id, shop, kind, sum(amount) over (partition by shop) + {n} as amount, version from {a}", Ids.AS_INPUT
    ),
    Query(
        "select id, shop, kind, rank() over (order by amount)::bigint + {n} as amount, version from {a}", Ids.AS_INPUT
    ),
    Query(
        f"select {ALL} from {{a}} where id >= {{n}}"
        " qualify row_number() over (partition by id order by version desc, amount, shop, kind) = 1",
        Ids.UNIQUE,
    ),
    Query("select distinct shop as id, shop, kind, {n}::bigint as amount, 1::bigint as version from {a}", Ids.REPEATED),
    Query(
        f"select distinct on (shop) {ALL} from {{a}} where id > {{n}} order by shop, id, amount, kind, version",
        Ids.AS_INPUT,
    ),
]
SETS = [
    Query(f"select {ALL} from {{a}} where id > {{n}} {operator} select {ALL} from raw.others", Ids.REPEATED)
    for operator in ("union all", "union all", "union", "except", "intersect", "except all")
]
WHOLE = [
    Query(f"select {ALL} from {{a}} order by amount, id, shop, kind, version limit {{n}} + 3", Ids.AS_INPUT),
    Query(
        "select {n}::bigint as id, count(shop) as shop, 'a' as kind, sum(amount) as amount, count(*) as version from {a}",
        Ids.UNIQUE,
    ),
    Query(BY_SHOP.replace("{total}", "sum(amount)") + " group by rollup (shop)", Ids.REPEATED),
    Query(f"select {ALL} from {{a}} where amount + {{n}} > (select avg(amount) from {{a}})", Ids.AS_INPUT),
]

FAMILIES = [FILTERS, FILTERS, JOINS, JOINS, OTHER_JOINS, GROUPS, JOINED_GROUPS, WINDOWS, SETS, WHOLE]

# What a pipe with one incremental input can run into a table that is keyed by `id`.
ONE_INPUT = [
    *FILTERS[:3],
    *JOINS[:2],
    *(
        Query(
            f"select shop as id, shop, 'a' as kind, {total} + {{n}} as amount, count(*) as version from {{a}}"
            " where shop is not null group by shop",
            Ids.UNIQUE,
        )
        for total in ("sum(amount)", "max(amount)")
    ),
]
