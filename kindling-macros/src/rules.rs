//! The rules inside a `#[validate]`.

use kindling_core::id::EntityId;
use kindling_core::rule::{Bound, Rule};
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Path, Result};

use crate::args::{self, Arg, Name, Tail, Value};
use crate::emit::{self, Emit, EntityRef, fields};
use crate::sql_text::{self, ColumnPath};

/// A rule, with the syntax that its wiring checks point at.
pub struct ParsedRule {
    /// Its entities go by their structs' names here, since only the compiler knows their ids.
    pub rule: Rule,
    pub columns: Vec<Name>,
    pub sql_columns: Vec<ColumnPath>,
    pub entities: Vec<EntityRef>,
    /// The column that `references` points at.
    pub target: Option<Name>,
    function: Option<Path>,
}

impl ParsedRule {
    fn new(rule: Rule, columns: Vec<Name>) -> Self {
        Self { rule, columns, sql_columns: Vec::new(), entities: Vec::new(), target: None, function: None }
    }
}

/// Parses the rule `key`. `own` is the entity that `Self` stands for.
pub fn parse(key: &str, arg: &Arg, own: &EntityRef) -> Result<Vec<ParsedRule>> {
    let texts = |names: &[Name]| names.iter().map(|name| name.text.clone()).collect();
    let plain = |rule| ParsedRule::new(rule, Vec::new());
    let rows = || arg.value()?.number("a number of rows");
    let parsed = match key {
        "not_null" => {
            let each = |name: Name| ParsedRule::new(Rule::NotNull { column: name.text.clone() }, vec![name]);
            return Ok(arg.columns()?.into_iter().map(each).collect());
        }
        "unique" => ParsedRule::new(Rule::Unique { columns: texts(&arg.columns()?) }, arg.columns()?),
        "has_columns" => ParsedRule::new(Rule::HasColumns { columns: texts(&arg.columns()?) }, arg.columns()?),
        "expect" => ParsedRule {
            sql_columns: sql_text::expression_columns(arg.value()?)?,
            ..plain(Rule::Expect { sql: arg.value()?.text()? })
        },
        "rule" | "custom" => {
            let path = arg.value()?.path()?;
            let function = args::path_text(path);
            let rule = if key == "rule" { Rule::Predicate { function } } else { Rule::Custom { function } };
            ParsedRule { function: Some(path.clone()), ..plain(rule) }
        }
        "min_rows" => plain(Rule::MinRows { rows: rows()? }),
        "max_rows" => plain(Rule::MaxRows { rows: rows()? }),
        "schema_matches" => {
            let other = EntityRef::from_path(arg.value()?.path()?);
            let rule = Rule::SchemaMatches { entity: EntityId::checked(&other.name) };
            ParsedRule { entities: vec![other], ..plain(rule) }
        }
        "sql" => {
            let tables = sql_text::query_tables(arg.value()?)?;
            let entities = tables.iter().map(EntityRef::from_parameter).collect::<Result<_>>()?;
            ParsedRule { entities, ..plain(Rule::Sql { query: arg.value()?.text()?, entities: Vec::new() }) }
        }
        _ => return parse_call(key, arg, own),
    };
    Ok(vec![parsed])
}

/// Parses a rule of the form `key(columns, …)`, which is one check for each column.
fn parse_call(key: &str, arg: &Arg, own: &EntityRef) -> Result<Vec<ParsedRule>> {
    let usage = || {
        let rest = match key {
            "range" => "min = 0, max = 9",
            "length" => "min = 1, max = 3",
            "one_of" => "[\"x\", \"y\"]",
            "matches" => "\"^regex$\"",
            "references" => "Other::column",
            _ => "within = \"24h\"",
        };
        arg.error(format!("write `{key}(column, {rest})`"))
    };
    let Tail::Args(args) = &arg.tail else { return Err(usage()) };
    let [Arg { head: columns, tail: Tail::None }, rest @ ..] = args.as_slice() else {
        return Err(usage());
    };
    let second = || match rest {
        [Arg { head, tail: Tail::None }] => Ok(head),
        _ => Err(usage()),
    };
    let mut rules = Vec::new();
    for name in columns.items() {
        let name = name.name()?;
        let column = name.text.clone();
        let (mut entities, mut target, mut guilty) = (Vec::new(), None, &arg.head);
        let rule = match key {
            "range" => parse_range(column, rest)?,
            "length" => parse_length(column, rest)?,
            "one_of" => {
                guilty = second()?;
                let values = guilty.items().iter().map(|item| item.literal().cloned());
                Rule::OneOf { column, values: values.collect::<Result<_>>()? }
            }
            "matches" => {
                guilty = second()?;
                Rule::Matches { column, pattern: guilty.text()? }
            }
            "references" => {
                let (other, field) = parse_target(second()?, own)?;
                let rule =
                    Rule::References { column, entity: EntityId::checked(&other.name), target: field.text.clone() };
                (entities, target) = (vec![other], Some(field));
                rule
            }
            _ => match rest {
                [within] if within.key().is_ok_and(|key| key == "within") => {
                    Rule::Fresh { column, within: within.value()?.duration()? }
                }
                _ => return Err(usage()),
            },
        };
        rule.check().map_err(|problem| guilty.error(problem))?;
        rules.push(ParsedRule { entities, target, ..ParsedRule::new(rule, vec![name]) });
    }
    if rules.is_empty() { Err(usage()) } else { Ok(rules) }
}

fn parse_range(column: String, args: &[Arg]) -> Result<Rule> {
    let (mut lower, mut upper) = (None, None);
    for (key, arg) in args::keyed(args)? {
        let end = match key.as_str() {
            "min" | "gt" => &mut lower,
            "max" | "lt" => &mut upper,
            _ => return Err(arg.unknown("bound", &["min", "max", "gt", "lt"])),
        };
        let bound = Bound { value: arg.value()?.literal()?.clone(), strict: matches!(key.as_str(), "gt" | "lt") };
        if end.replace(bound).is_some() {
            return Err(arg.error("this end of the range is already given; remove one"));
        }
    }
    Ok(Rule::Range { column, lower, upper })
}

fn parse_length(column: String, args: &[Arg]) -> Result<Rule> {
    let (mut min, mut max) = (None, None);
    for (key, arg) in args::keyed(args)? {
        let end = match key.as_str() {
            "min" => &mut min,
            "max" => &mut max,
            _ => return Err(arg.unknown("bound", &["min", "max"])),
        };
        *end = Some(arg.value()?.number("a length: a whole number, zero or more")?);
    }
    Ok(Rule::Length { column, min, max })
}

/// Splits `Other::column`.
fn parse_target(value: &Value, own: &EntityRef) -> Result<(EntityRef, Name)> {
    let path = value.path()?;
    let segments: Vec<_> = path.segments.iter().cloned().collect();
    let [entity @ .., last, field] = segments.as_slice() else {
        return Err(value.error("name the entity and its column: `Other::column`"));
    };
    let entity = Path { leading_colon: path.leading_colon, segments: entity.iter().chain([last]).cloned().collect() };
    let entity = if entity.is_ident("Self") { own.clone() } else { EntityRef::from_path(&entity) };
    Ok((entity, Name { text: field.ident.unraw().to_string(), span: field.ident.span() }))
}

impl Emit for ParsedRule {
    fn emit(&self) -> TokenStream {
        let entities: Vec<_> = self.entities.iter().map(EntityRef::id).collect();
        let entity = quote!(#(#entities)*);
        let register = |method: TokenStream, name: &str| {
            let (registry, path) = (emit::registry(), &self.function);
            let function = quote_spanned!(path.span()=> #registry.#method(::core::module_path!(), #name, #path));
            fields!(function)
        };
        let (variant, fields) = match &self.rule {
            Rule::NotNull { column } => (quote!(NotNull), fields!(column)),
            Rule::Range { column, lower, upper } => (quote!(Range), fields!(column, lower, upper)),
            Rule::OneOf { column, values } => (quote!(OneOf), fields!(column, values)),
            Rule::Matches { column, pattern } => (quote!(Matches), fields!(column, pattern)),
            Rule::Length { column, min, max } => (quote!(Length), fields!(column, min, max)),
            Rule::References { column, target, .. } => (quote!(References), fields!(column, entity, target)),
            Rule::Unique { columns } => (quote!(Unique), fields!(columns)),
            Rule::Expect { sql } => (quote!(Expect), fields!(sql)),
            Rule::Predicate { function } => (quote!(Predicate), register(quote!(predicate), function)),
            Rule::MinRows { rows } => (quote!(MinRows), fields!(rows)),
            Rule::MaxRows { rows } => (quote!(MaxRows), fields!(rows)),
            Rule::HasColumns { columns } => (quote!(HasColumns), fields!(columns)),
            Rule::SchemaMatches { .. } => (quote!(SchemaMatches), fields!(entity)),
            Rule::Fresh { column, within } => (quote!(Fresh), fields!(column, within)),
            Rule::Sql { query, .. } => (quote!(Sql), fields!(query, entities)),
            Rule::Custom { function } => (quote!(Custom), register(quote!(custom), function)),
        };
        quote!(__k::Rule::#variant { #fields })
    }
}
