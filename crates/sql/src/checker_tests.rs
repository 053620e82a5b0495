//! Holds the checker behind `query!` to the engine. Every query of this crate's unit tests comes through here too.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::sqlparser::ast::Statement;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use kindling_core::sql::parse_statements;
use kindling_core::wiring::ColumnList;
use kindling_resolver::{Column, Kind, Relation, built_ins, is_built_in, resolve};

use crate::testing::frame;

/// The names of each table's columns.
type Tables = BTreeMap<String, Vec<String>>;

/// What the checker makes of `query`: the names of its result if it knows them all, or else its mistake.
///
/// A name that the engine makes up, such as `sum(amount)`, is empty.
fn checked(query: &str, tables: &Tables) -> Result<Option<Vec<String>>, String> {
    let statements = parse_statements(query).map_err(|error| error.to_string())?;
    let [Statement::Query(query)] = &statements[..] else { return Ok(None) };
    let lists = tables.iter().map(|(table, columns)| {
        let mut list = ColumnList::new(table);
        columns.iter().for_each(|column| assert!(list.add(column)));
        list
    });
    let lists: Vec<_> = lists.collect();
    let resolved = resolve(query, tables.keys().cloned().zip((0..).map(Relation::input)).collect());
    if let Some(function) = resolved.other_functions.first() {
        return Err(format!("unknown function `{}`", function.text));
    }
    let names = resolved.program.run("the SQL", resolved.result, &lists.iter().collect::<Vec<_>>())?;
    let unnamed = resolved.relation.columns.iter().filter(|column| **column == Column::Unnamed);
    Ok(names.map(|names| names.into_iter().chain(unnamed.map(|_| String::new())).collect()))
}

fn names(frame: &DataFrame) -> Vec<String> {
    frame.schema().fields().iter().map(|field| field.name().clone()).collect()
}

/// How the checker disagrees with the engine, which has `planned` the query.
fn disagreement(query: &str, tables: &Tables, planned: &DataFrame) -> Option<String> {
    let found = match checked(query, tables) {
        Ok(found) => found?,
        Err(mistake) => return Some(format!("{query}\nis refused: {mistake}")),
    };
    let planned: BTreeSet<_> = names(planned).into_iter().collect();
    let (unnamed, named): (Vec<_>, Vec<_>) = found.iter().partition(|name| name.is_empty());
    let agrees = named.iter().all(|name| planned.contains(*name)) && planned.len() <= named.len() + unnamed.len();
    (!agrees).then(|| format!("{query}\ngives {found:?}, and the engine {planned:?}"))
}

pub(crate) async fn assert_agrees(session: &SessionContext, query: &str, planned: &DataFrame) {
    let tables = Tables::from([("t".into(), names(&session.table("t").await.unwrap()))]);
    if let Some(disagreement) = disagreement(query, &tables, planned) {
        panic!("{disagreement}");
    }
}

fn session() -> SessionContext {
    SessionContext::from(crate::install(SessionStateBuilder::new().with_default_features()).build())
}

#[test]
fn the_checker_lists_the_functions_of_the_engine() {
    let functions = crate::functions(&session().state());
    let kinds =
        [("scalar", Kind::Scalar), ("aggregate", Kind::Aggregate), ("window", Kind::Window), ("table", Kind::Table)];
    for (word, kind) in kinds {
        let own: BTreeSet<_> = functions.iter().filter(|(_, of)| *of == word).map(|(name, _)| name.as_str()).collect();
        let differing: Vec<_> = own.symmetric_difference(built_ins(kind)).collect();
        assert!(differing.is_empty(), "correct [{word}] in built_ins.txt of the resolver: {differing:?}");
    }
}

/// `query` with a letter added to one of its names. `choice` says which.
fn misspelt(query: &str, tables: &Tables, choice: usize) -> Option<(String, String)> {
    let mut tokens = Tokenizer::new(&GenericDialect, query).with_unescape(false).tokenize().ok()?;
    let is_name = |at: &usize| {
        let Token::Word(word) = &tokens[*at] else { return false };
        let name = word.value.to_lowercase();
        let is_function =
            [Kind::Scalar, Kind::Aggregate, Kind::Window].into_iter().any(|kind| is_built_in(kind, &name));
        word.keyword == Keyword::NoKeyword
            || tables.values().flatten().any(|column| *column == name)
            || (is_function && tokens.get(at + 1) == Some(&Token::LParen))
    };
    let places: Vec<_> = (0..tokens.len()).filter(is_name).collect();
    let Token::Word(word) = &mut tokens[*places.get(choice % places.len().max(1))?] else { return None };
    word.value.push('x');
    let word = word.value.clone();
    Some((word, tokens.iter().map(Token::to_string).collect()))
}

/// Each line of the file `$QUERIES` is `{"tables": {table: {column: type}}, "sql": query}`.
#[tokio::test]
#[ignore = "tests/services/test_sql_checker.py gives it its queries"]
async fn no_valid_query_is_refused_and_misspelt_names_are_caught() {
    let file = std::fs::read_to_string(std::env::var("QUERIES").unwrap()).unwrap();
    let (mut valid, mut open, mut mistakes, mut missed, mut wrong) = (0, 0, 0, 0, Vec::new());
    for (at, line) in file.lines().enumerate() {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        let (session, mut tables) = (session(), Tables::new());
        for (table, columns) in case["tables"].as_object().unwrap() {
            let column =
                |(name, ty): (_, &serde_json::Value)| format!("cast(null as {}) as {name}", ty.as_str().unwrap());
            let columns: Vec<_> = columns.as_object().unwrap().iter().map(column).collect();
            let rows = frame(&session, &format!("select {}", columns.join(", "))).unwrap().cache().await.unwrap();
            tables.insert(table.clone(), names(&rows));
            session.register_table(table, rows.into_view()).unwrap();
        }
        let query = case["sql"].as_str().unwrap();
        let Ok(planned) = frame(&session, query) else { continue };
        valid += 1;
        open += usize::from(checked(query, &tables) == Ok(None));
        wrong.extend(disagreement(query, &tables, &planned));
        let Some((word, changed)) = misspelt(query, &tables, at.wrapping_mul(7919) + query.len()) else { continue };
        match frame(&session, &changed) {
            // A new alias is no mistake.
            Ok(planned) => wrong.extend(disagreement(&changed, &tables, &planned)),
            Err(_) => {
                mistakes += 1;
                if checked(&changed, &tables).is_ok() {
                    missed += 1;
                    println!("missed `{word}` in: {changed}");
                }
            }
        }
    }
    println!("{valid} valid queries, {open} with open names; {} of {mistakes} mistakes caught", mistakes - missed);
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
    assert!(valid * 10 >= file.lines().count() * 9, "the engine plans only {valid}");
    assert!(mistakes > 0 && missed * 20 <= mistakes);
}
