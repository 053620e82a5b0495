//! The checks on declarations that both the macros and the settings make.
//!
//! Each gives the words of the error. The caller adds the place: a span, or a line of the settings.
//! The checks that need another entity's columns are in [`wiring`](crate::wiring), where the compiler can run them.

use crate::id::EntityId;
use crate::pipe::Incrementality;
use crate::schema::Meta;
use crate::source::{Format, Payload, Source};
use crate::words::{quoted, unknown};

fn require(holds: bool, problem: impl Into<String>) -> Result<(), String> {
    if holds { Ok(()) } else { Err(problem.into()) }
}

/// Checks that at most one key says what an entity is. `kinds` are such keys, like `csv`, `view` and `sink`.
pub fn one_kind(kinds: &[&str]) -> Result<(), String> {
    match kinds {
        [first, second, ..] => Err(format!("an entity cannot be both `{first}` and `{second}`; remove one")),
        _ => Ok(()),
    }
}

/// Checks that an entity with `sequence_by` has a key.
pub fn sequence_by(has_key: bool) -> Result<(), String> {
    require(has_key, "`sequence_by` is for a table with a key; add `merge_columns`")
}

/// Checks that an entity with an export is no sink.
pub fn export(is_sink: bool) -> Result<(), String> {
    require(!is_sink, "a sink keeps only its last batch; put `export` on a table")
}

/// Checks that an entity whose rule has `constraint` is a table.
pub fn constraint(is_table: bool) -> Result<(), String> {
    require(is_table, "`constraint` is for a table that a pipe writes")
}

/// Checks that a source of JSON messages declares columns, which cannot be inferred from messages yet to come.
pub fn message_columns(source: &Source, has_columns: bool) -> Result<(), String> {
    let payload = source.fetch_options.payload;
    let is_record = source.format.keys().contains(&"format") && payload.is_record();
    let what = if payload == Payload::Avro { "an Avro" } else { "a JSON" };
    require(
        has_columns || !is_record,
        format!("{what} message is matched to fields; declare them, or add `format = text`"),
    )
}

/// Checks that a column has at most one origin. `given` counts its `name` and `meta` keys.
pub fn one_origin(given: usize) -> Result<(), String> {
    require(given <= 1, "a column takes either `name` or `meta`, once")
}

/// Checks that a column with `name` or `meta` is read from a source.
pub fn column_origin(is_read_from_source: bool) -> Result<(), String> {
    require(
        is_read_from_source,
        "`name` and `meta` say where a source finds a column, and this entity is no source; rename the column in its pipe",
    )
}

/// Checks that a source has the `meta` that `column` asks for. A field of a nested record has no `format`.
pub fn column_meta(column: &str, meta: Meta, format: Option<Format>) -> Result<(), String> {
    let Some(format) = format.filter(|format| !format.metas().is_empty()) else {
        return Err(format!("`{column}` asks for the `{meta}`, but `meta` is for a source of files or messages"));
    };
    require(
        format.metas().contains(&meta),
        format!("`{column}` asks for the `{meta}`, but `{format}` has only {}", quoted(format.metas())),
    )
}

/// Checks that an entity which a pipe depends on is not the pipe's output.
pub fn dependency<T: PartialEq>(dependency: &T, output: &T) -> Result<(), String> {
    require(
        dependency != output,
        "a pipe cannot depend on its own output; to update what is stored, use `write = merge`",
    )
}

/// Checks that a pipe with the option `key`, which is `on_change` or `watermark`, is incremental.
pub fn incremental_option(key: &str, follows: Incrementality) -> Result<(), String> {
    match follows {
        Incrementality::OneInput => Ok(()),
        Incrementality::None => Err(format!("`{key}` is for an incremental pipe; add `incremental`")),
        Incrementality::AllInputs => Err(format!(
            "`incremental = all` follows every change, and takes no `{key}`; remove that, or name one input as `incremental`"
        )),
    }
}

/// Checks that the result of a pipe with `delete_missing` is a whole snapshot.
pub fn delete_missing(follows: Incrementality) -> Result<(), String> {
    match follows {
        Incrementality::None => Ok(()),
        Incrementality::OneInput => Err("`delete_missing` needs a whole snapshot, and an incremental pipe sees only new rows; remove `incremental`, and add `write = merge`".into()),
        Incrementality::AllInputs => Err("`incremental = all` deletes missing keys by itself; remove `delete_missing`".into()),
    }
}

/// Whether `incremental = on` means every input. An input of that name goes first.
pub fn means_all(on: &str, inputs: &[InputName]) -> bool {
    on == "all" && find_input(on, inputs, None).is_err()
}

/// Checks that an incremental pipe with a `lookback` has a `column`.
pub fn lookback(has_column: bool) -> Result<(), String> {
    require(has_column, "`lookback` reaches below a column's mark; add `column`")
}

/// Checks that the built-in interceptor `key` runs after the pipe's function. `post` is where it belongs.
pub fn builtin_position(key: &str, is_before: bool, post: &str) -> Result<(), String> {
    require(!is_before, format!("`{key}` works on the output; move it to {post}"))
}

/// The names by which `on` may choose one of a pipe's inputs.
#[derive(Debug, Clone, Copy)]
pub struct InputName<'a> {
    /// The name that messages offer.
    pub name: &'a str,
    /// The input's entity, whose id chooses it too. A macro does not know it.
    pub entity: Option<&'a EntityId>,
}

/// The position of the incremental input: the one that `on` names, or else the only one.
pub fn incremental_input(on: Option<&str>, inputs: &[InputName]) -> Result<usize, String> {
    match (on, inputs) {
        (Some(on), _) => find_input(on, inputs, None),
        (None, [_]) => Ok(0),
        (None, []) => Err("an incremental pipe needs an input".into()),
        (None, _) => {
            let names = quoted(inputs.iter().map(|input| input.name));
            Err(format!("say which input is incremental; set `incremental` to `all`, or to one of {names}"))
        }
    }
}

/// The position of the input that a pipe's rule judges, or `None` if it judges the output.
///
/// Without `on`, it judges the only input, or the output of a pipe that has none.
pub fn judged_input(on: Option<&str>, inputs: &[InputName]) -> Result<Option<usize>, String> {
    match (on, inputs) {
        (Some("output"), _) | (None, []) => Ok(None),
        (Some(on), _) => find_input(on, inputs, Some("output")).map(Some),
        (None, [_]) => Ok(Some(0)),
        (None, _) => {
            let choices = quoted(inputs.iter().map(|input| format!("on = {}", input.name)));
            Err(format!("this pipe has several inputs, so say what is judged: add {choices} or `on = output`"))
        }
    }
}

fn find_input(on: &str, inputs: &[InputName], other_choice: Option<&str>) -> Result<usize, String> {
    let found = inputs.iter().position(|input| input.name == on || input.entity.is_some_and(|id| id.answers_to(on)));
    found.ok_or_else(|| unknown("parameter", on, inputs.iter().map(|input| input.name).chain(other_choice)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORDERS: InputName = InputName { name: "orders", entity: None };
    const RATES: InputName = InputName { name: "rates", entity: None };

    #[test]
    fn a_second_kind_is_named_with_the_first() {
        assert_eq!(one_kind(&["csv"]), Ok(()));
        assert!(one_kind(&["csv", "json", "view"]).unwrap_err().contains("both `csv` and `json`"));
    }

    #[test]
    fn only_json_messages_need_columns() {
        let mut kafka = Source::new(Format::Kafka);
        assert!(message_columns(&kafka, false).is_err());
        assert_eq!(message_columns(&kafka, true), Ok(()));
        kafka.fetch_options.payload = Payload::Text;
        assert_eq!(message_columns(&kafka, false), Ok(()));
        assert_eq!(message_columns(&Source::new(Format::Rate), false), Ok(()));
        assert_eq!(message_columns(&Source::new(Format::Json), false), Ok(()));
    }

    #[test]
    fn a_column_gets_only_what_its_source_has() {
        assert_eq!(column_meta("a", Meta::File, Some(Format::Csv)), Ok(()));
        assert!(column_meta("a", Meta::Key, Some(Format::Csv)).unwrap_err().ends_with("`csv` has only `file`"));
        assert!(column_meta("a", Meta::File, Some(Format::Delta)).unwrap_err().ends_with("files or messages"));
        assert!(column_meta("a", Meta::File, None).unwrap_err().ends_with("files or messages"));
    }

    #[test]
    fn the_incremental_input_is_named_unless_it_is_the_only_one() {
        assert_eq!(incremental_input(None, &[ORDERS]), Ok(0));
        assert_eq!(incremental_input(Some("rates"), &[ORDERS, RATES]), Ok(1));
        assert!(incremental_input(None, &[]).unwrap_err().contains("needs an input"));
        assert!(incremental_input(None, &[ORDERS, RATES]).unwrap_err().ends_with("one of `orders`, `rates`"));
        assert!(incremental_input(Some("output"), &[ORDERS]).unwrap_err().ends_with("choose from `orders`"));
    }

    #[test]
    fn a_rule_judges_the_only_input_or_what_it_names() {
        assert_eq!(judged_input(None, &[]), Ok(None));
        assert_eq!(judged_input(None, &[ORDERS]), Ok(Some(0)));
        assert_eq!(judged_input(Some("output"), &[ORDERS, RATES]), Ok(None));
        assert!(judged_input(None, &[ORDERS, RATES]).unwrap_err().contains("`on = rates` or `on = output`"));
        assert!(judged_input(Some("rate"), &[ORDERS, RATES]).unwrap_err().ends_with("did you mean `rates`?"));
    }

    #[test]
    fn an_input_answers_to_its_entity() {
        let id = EntityId::checked("raw.fx");
        let inputs = [ORDERS, InputName { entity: Some(&id), ..RATES }];
        for on in ["rates", "raw.fx", "raw_fx"] {
            assert_eq!(judged_input(Some(on), &inputs), Ok(Some(1)));
        }
    }
}
