//! The medallion job, as a user would write it. `benches/run.py` runs it beside its peers.

use kindling::prelude::*;

#[entity(id = "raw.lines", csv = "landing/*.csv")]
struct RawLines {
    l_orderkey: Option<i64>,
    l_partkey: Option<i64>,
    l_suppkey: Option<i64>,
    l_linenumber: i32,
    l_quantity: Decimal<15, 2>,
    l_extendedprice: Decimal<15, 2>,
    l_discount: Decimal<15, 2>,
    l_tax: Decimal<15, 2>,
    l_returnflag: String,
    l_linestatus: String,
    l_shipdate: Date,
    l_commitdate: Date,
    l_receiptdate: Date,
    l_shipinstruct: String,
    l_shipmode: String,
    l_comment: String,
}

#[entity(id = "raw.orders", parquet = "orders.parquet")]
struct RawOrders {
    o_orderkey: i64,
    o_custkey: i64,
    o_orderdate: Date,
}

#[entity(id = "bronze.lines")]
struct BronzeLines;

#[entity(id = "silver.lines", merge_columns = [l_orderkey, l_linenumber])]
struct SilverLines;

#[entity(id = "gold.revenue", merge_columns = [l_shipdate, l_shipmode])]
struct GoldRevenue;

#[pipe(output = BronzeLines, incremental)]
fn load_lines(raw_lines: DataFrame) -> DataFrame {
    raw_lines
}

// The ten rules are in `rules.yaml`, so that one binary can be timed with and without them.
#[pipe(output = SilverLines, incremental = bronze_lines)]
#[post_transform(lineage)]
fn clean_lines(bronze_lines: DataFrame, raw_orders: DataFrame) -> Result<DataFrame> {
    query!(
        "select l.*, o_custkey, o_orderdate, cast(l_extendedprice * (1 - l_discount) as decimal(18, 4)) as revenue
         from {bronze_lines} l join {raw_orders} on l_orderkey = o_orderkey"
    )
}

#[pipe(output = GoldRevenue, incremental = all)]
fn revenue(silver_lines: DataFrame) -> Result<DataFrame> {
    query!(
        "select l_shipdate, l_shipmode, count(*) as lines, cast(sum(revenue) as decimal(28, 4)) as revenue
         from {silver_lines} group by l_shipdate, l_shipmode"
    )
}

kindling::main!();
