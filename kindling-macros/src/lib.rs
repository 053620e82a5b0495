//! Kindling's attributes and macros. Use them through the `kindling` crate.
//!
//! Each works in stages: parse the arguments, check them, and expand to a registration for
//! `inventory` with constants through which the compiler checks the wiring.
//!
//! Invariants: nothing here depends on the runtime; one mistake gives one error, on the
//! guilty token; and the user's item is emitted even then, so that the IDE still sees it.

mod args;
mod emit;
mod entity;
mod fields;
mod function;
mod item;
mod pipe;
mod rules;
mod signature;
mod source;
mod sql_macro;
mod sql_text;
mod transform;
mod validate;

use proc_macro::TokenStream;

/// Declares a table, a view or a source, on a struct named after its id.
///
/// | Key | Meaning |
/// |---|---|
/// | `id = "layer.name"` | Required. Without a key from the next five rows, a Delta table that one pipe writes |
/// | `csv`, `json`, `parquet`, `delta` `= "path"` | A source. The long form takes options: `csv(path = "…", delimiter = ";")` |
/// | `kafka(brokers = "…", topic = "…")`, `kinesis(stream = "…")`, `rate(rows_per_second = 100)`, `socket(address = "…")` | A source of messages |
/// | `source = expr` | A value that implements `Source`, with `max_rows_per_batch` beside it if need be |
/// | `console`, `sink = expr` | Each batch is printed, or handed to a value that implements `Sink` |
/// | `view`, `cache` | Not stored; with `cache`, computed once a run |
/// | `merge_columns`, `partition_columns`, `sequence_by` | Key, folder layout, and which version of a key is newest |
/// | `on_malformed = fail \| drop \| quarantine` | A source record that cannot be read |
/// | `on_drift = add_columns \| fail` | New rows have columns that the table lacks |
/// | `full_refresh = false` | The table holds what cannot be rebuilt |
/// | `name = "…"`, `tags(key = "value")`, `properties("delta.x" = "y")` | Labels; Delta table properties |
///
/// A field that is not an `Option` must not be null. `#[column(name = "Order ID")]` gives a
/// field's name in a source's files, and `#[column(meta = file)]` fills it with the file's path.
/// A message has the `meta` `key`, `topic`, `partition`, `offset`, `timestamp` and `headers`.
/// Each field gets a function that returns its column as an `Expr`.
#[proc_macro_attribute]
pub fn entity(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("entity", args.into(), item.into()).into()
}

/// Makes a function a step of the pipeline.
///
/// Each `DataFrame` parameter is the entity of that name in scope: `raw_orders` is
/// `RawOrders`. An `Option<DataFrame>` may be absent, and a `&PipeContext` tells of the run.
///
/// | Key | Meaning |
/// |---|---|
/// | `output = Entity` | Required |
/// | `write = replace \| append \| merge \| insert \| replace_partitions \| history` | How the rows meet the stored ones |
/// | `incremental`, `incremental = parameter`, `incremental(on = …, column = …, lookback = "2h")` | That input holds only what is new |
/// | `on_change = refresh \| ignore` | What an incremental pipe does when rows it has read are rewritten |
/// | `watermark(column, delay = "10m")` | New rows that lag the newest by more are quarantined as `late` |
/// | `trigger = "10s"` | When it runs in a stream; also `"continuous"`, `"once"` or `"available-now"` |
/// | `retries = 3`, `timeout = "10m"` | Further attempts after an error; the time each may take |
/// | `after = [Entity]` | Order without data |
/// | `id = "…"`, `name = "…"`, `tags(key = "value")` | The id, by default the function's name; labels |
#[proc_macro_attribute]
pub fn pipe(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("pipe", args.into(), item.into()).into()
}

/// Lets a pipe in the settings name this function: `pipes: { clean: { function: dedupe, … } }`.
///
/// Its signature is a pipe's, but its `DataFrame` parameters may have any names: they are that pipe's
/// `inputs`, in order. `#[transform(name = "…")]` registers it under another name than its own.
#[proc_macro_attribute]
pub fn transform(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("transform", args.into(), item.into()).into()
}

/// Puts rules on a pipe or an entity: `#[validate(rule, …, option, …)]`. It may be repeated.
///
/// Row rules: `not_null = [a, b]`, `range(a, min = 0, lt = 9)`, `one_of(a, ["x", "y"])`,
/// `matches(a, "^regex$")`, `length(a, min = 1, max = 3)`, `references(a, Other::b)`,
/// `unique = [a, b]`, `expect = "a >= b"` and `rule = f`.
///
/// Table rules: `min_rows = 1`, `max_rows = 9`, `has_columns = [a, b]`,
/// `schema_matches = Entity`, `fresh(a, within = "24h")`, `sql = "select …"` and `custom = f`.
///
/// | Option | Meaning |
/// |---|---|
/// | `on = output \| parameter` | What a pipe's rule judges; by default its one input |
/// | `on_fail = fail \| warn \| skip \| drop \| quarantine \| tag` | What a failure does |
/// | `max_failed = 10` or `"5%"` | How many rows may fail |
/// | `when = "status = 'paid'"` | Which rows are judged |
/// | `name = "…"` | The check's name |
/// | `sample = 0.1` | The share of keys that `unique` looks at |
/// | `at = start \| end` | On an entity: judge all of it, before or after the run |
/// | `constraint` | On a table: also store the rule as a Delta CHECK constraint |
#[proc_macro_attribute]
pub fn validate(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("validate", args.into(), item.into()).into()
}

/// Runs an `async fn(&mut PipeContext) -> Result<Action>` before a pipe's function.
///
/// On a pipe, name the function: `#[pre_transform(custom = f, priority = 20)]`. On the
/// function itself, name the pipes: `#[pre_transform(pipes = "silver.*")]`.
#[proc_macro_attribute]
pub fn pre_transform(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("pre_transform", args.into(), item.into()).into()
}

/// Runs interceptors after a pipe's function.
///
/// It takes `custom`, `pipes` and `priority` as [`macro@pre_transform`] does, and the built-ins
/// `quality(fail_below = 90)`, `add_columns(name = "SQL")`, `lineage(layer = "x", version = "2")`
/// and `audit`.
#[proc_macro_attribute]
pub fn post_transform(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("post_transform", args.into(), item.into()).into()
}

/// Lets a struct be the type of an entity's field.
#[proc_macro_derive(Record, attributes(column))]
pub fn record(item: TokenStream) -> TokenStream {
    fields::record(syn::parse_macro_input!(item)).into()
}

/// Plans a SQL query, and returns `Result<DataFrame>`.
///
/// It captures variables as `format!` does, by reference. A `DataFrame` becomes a table, and any
/// other value a bound parameter, never spliced text. Braces inside SQL quotes are left alone.
/// The syntax is checked at compile time.
#[proc_macro]
pub fn sql(input: TokenStream) -> TokenStream {
    sql_macro::expand(input.into()).unwrap_or_else(syn::Error::into_compile_error).into()
}
