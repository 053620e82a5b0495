//! The rules inside a `#[validate]`. Each is parsed by the parameters that its signature declares.

use kindling_core::rules::{Arguments, Parameter, ParameterStyle, ParameterType, Rule, Scope, Signature};
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Error, Path, Result};

use crate::args::{self, Arg, ArgBody, Name, Value};
use crate::emit::{self, Emit, EntityRef};
use crate::sql::text::{self as sql_text, ColumnPath};

/// A rule, with the syntax that its wiring checks point at.
pub struct ParsedRule {
    /// Its entities go by their structs' names here, since only the compiler knows their ids.
    pub rule: Rule,
    pub syntax: RuleSyntax,
}

/// The names in a rule's arguments, with their spans.
#[derive(Clone, Default)]
pub struct RuleSyntax {
    pub columns: Vec<Name>,
    pub sql_columns: Vec<ColumnPath>,
    pub entities: Vec<EntityRef>,
    /// The column of another entity that the judged column must agree with.
    pub target: Option<(EntityRef, Name)>,
    /// The arguments that only the running program knows, each with the expressions that give its text.
    computed: Vec<(&'static str, Vec<TokenStream>)>,
}

/// A parameter, with the argument that was written for it.
struct Binding<'a> {
    parameter: &'static Parameter,
    arg: &'a Arg,
    /// Whether the value stands alone in a call, rather than after `key =`.
    is_positional: bool,
}

/// Parses one rule, which becomes several if it takes one column and is given a list.
///
/// `own` is the entity that `Self` stands for.
pub fn parse(signature: &Signature, arg: &Arg, own: &EntityRef) -> Result<Vec<ParsedRule>> {
    let bindings = bind(signature, arg)?;
    let mut arguments = Arguments::default();
    let mut syntax = RuleSyntax::default();
    for binding in &bindings {
        arguments = syntax.read(arguments, binding, signature.scope, own)?;
    }

    let build = |arguments: &Arguments, syntax: RuleSyntax| {
        let rule = signature.build(arguments).map_err(|error| {
            let binding = bindings.iter().find(|binding| binding.parameter.name == error.name);
            binding.map_or(arg, |binding| binding.arg).error(error.problem)
        })?;
        // A problem with the values points at the positional one after the column, or else at the rule's key.
        let value = bindings.iter().skip(1).find(|binding| binding.is_positional);
        rule.check().map_err(|problem| value.map_or(arg, |binding| binding.arg).error(problem))?;
        Ok(ParsedRule { rule, syntax })
    };
    let Some(each) = bindings.iter().find(|binding| binding.parameter.ty == ParameterType::EachColumn) else {
        return Ok(vec![build(&arguments, syntax)?]);
    };
    let rules = each.columns()?.into_iter().map(|column| {
        let arguments = arguments.clone().with(each.parameter.name, &column.text);
        let mut syntax = syntax.clone();
        syntax.columns.insert(0, column);
        build(&arguments, syntax)
    });
    let rules = rules.collect::<Result<Vec<_>>>()?;
    if rules.is_empty() { Err(usage(signature, arg)) } else { Ok(rules) }
}

/// Matches what was written to the rule's parameters: `key = value` for one, and `key(…)` for several.
fn bind<'a>(signature: &Signature, call: &'a Arg) -> Result<Vec<Binding<'a>>> {
    if let [parameter] = signature.parameters {
        return Ok(vec![Binding { parameter, arg: call, is_positional: false }]);
    }
    let ArgBody::Args(args) = &call.body else { return Err(usage(signature, call)) };
    let (optional, required): (Vec<&Parameter>, Vec<&Parameter>) =
        signature.parameters.iter().partition(|parameter| parameter.style == ParameterStyle::Optional);
    if args.len() < required.len() || (optional.is_empty() && args.len() > required.len()) {
        return Err(usage(signature, call));
    }

    let mut bindings = Vec::new();
    for (&parameter, arg) in required.iter().zip(args) {
        let is_positional = parameter.style == ParameterStyle::Positional;
        let fits = if is_positional { arg.is_bare() } else { arg.key().is_ok_and(|key| key == parameter.name) };
        if !fits {
            return Err(usage(signature, call));
        }
        bindings.push(Binding { parameter, arg, is_positional });
    }
    for (key, arg) in args::keyed(&args[required.len()..])? {
        let Some(&parameter) = optional.iter().find(|parameter| parameter.name == key) else {
            let names: Vec<_> = optional.iter().map(|parameter| parameter.name).collect();
            return Err(arg.unknown(if names.contains(&"min") { "bound" } else { "key" }, &names));
        };
        bindings.push(Binding { parameter, arg, is_positional: false });
    }
    Ok(bindings)
}

/// The error that shows how a rule with several parameters is written.
fn usage(signature: &Signature, call: &Arg) -> Error {
    let examples = signature.parameters.iter().filter_map(|parameter| {
        let example = parameter.example?;
        Some(match parameter.style {
            ParameterStyle::Positional => example.to_owned(),
            ParameterStyle::Named | ParameterStyle::Optional => format!("{} = {example}", parameter.name),
        })
    });
    call.error(format!("write `{}({})`", signature.key, examples.collect::<Vec<_>>().join(", ")))
}

impl Binding<'_> {
    fn value(&self) -> Result<&Value> {
        if self.is_positional { Ok(&self.arg.head) } else { self.arg.value() }
    }

    fn columns(&self) -> Result<Vec<Name>> {
        if self.is_positional { self.arg.head.items().iter().map(Value::name).collect() } else { self.arg.columns() }
    }
}

impl RuleSyntax {
    /// Adds the value of one parameter to `arguments`, and keeps the names that it holds.
    fn read(&mut self, arguments: Arguments, binding: &Binding, scope: Scope, own: &EntityRef) -> Result<Arguments> {
        let name = binding.parameter.name;
        Ok(match binding.parameter.ty {
            // The caller adds this argument, once for each column.
            ParameterType::EachColumn => arguments,
            ParameterType::Columns => {
                let columns = binding.columns()?;
                self.columns.extend(columns.clone());
                arguments.with_list(name, columns.iter().map(|column| &column.text))
            }
            ParameterType::Literal => arguments.with_literals(name, [binding.value()?.literal()?]),
            ParameterType::Literals => {
                let literals = binding.value()?.items().iter().map(Value::literal);
                arguments.with_literals(name, literals.collect::<Result<Vec<_>>>()?)
            }
            ParameterType::Count { expected } => arguments.with(name, binding.value()?.number::<u64>(expected)?),
            ParameterType::Text => arguments.with(name, binding.value()?.text()?),
            ParameterType::Duration => arguments.with_duration(name, binding.value()?.duration()?),
            ParameterType::Entity => {
                self.add_entities(arguments, name, vec![EntityRef::from_path(binding.value()?.path()?)])
            }
            ParameterType::EntityColumn { column } => {
                let (entity, target) = parse_entity_column(binding.value()?, own)?;
                let arguments = self.add_entities(arguments, name, vec![entity.clone()]).with(column, &target.text);
                self.target = Some((entity, target));
                arguments
            }
            ParameterType::SqlExpression => {
                self.sql_columns.extend(sql_text::expression_columns(binding.value()?)?);
                arguments.with(name, binding.value()?.text()?)
            }
            ParameterType::SqlQuery { entities } => {
                let tables = sql_text::query_tables(binding.value()?)?;
                let tables = tables.iter().map(EntityRef::from_parameter).collect::<Result<_>>()?;
                self.add_entities(arguments, entities, tables).with(name, binding.value()?.text()?)
            }
            ParameterType::Function => {
                let path = binding.value()?.path()?;
                let text = args::path_text(path);
                let registry = emit::registry();
                let method = match scope {
                    Scope::Row => quote!(predicate),
                    Scope::Table => quote!(custom),
                };
                let register = quote_spanned!(path.span()=> #registry.#method(::core::module_path!(), #text, #path));
                self.computed.push((name, vec![register]));
                arguments.with(name, text)
            }
        })
    }

    fn add_entities(&mut self, arguments: Arguments, name: &'static str, entities: Vec<EntityRef>) -> Arguments {
        let ids = entities.iter().map(EntityRef::id).map(|id| quote!(__k::String::from(#id.as_str())));
        self.computed.push((name, ids.collect()));
        let arguments = arguments.with_list(name, entities.iter().map(|entity| &entity.name));
        self.entities.extend(entities);
        arguments
    }
}

/// Splits `Other::column`.
fn parse_entity_column(value: &Value, own: &EntityRef) -> Result<(EntityRef, Name)> {
    let path = value.path()?;
    let segments: Vec<_> = path.segments.iter().cloned().collect();
    let [entity @ .., last, field] = segments.as_slice() else {
        return Err(value.error("name the entity and its column: `Other::column`"));
    };
    let entity = Path { leading_colon: path.leading_colon, segments: entity.iter().chain([last]).cloned().collect() };
    let entity = if entity.is_ident("Self") { own.clone() } else { EntityRef::from_path(&entity) };
    Ok((entity, Name { text: field.ident.unraw().to_string(), span: field.ident.span() }))
}

/// Emits the rule's key and the text of its arguments, from which the registry makes the rule again.
impl Emit for ParsedRule {
    fn emit(&self) -> TokenStream {
        let key = self.rule.key();
        let arguments = self.rule.arguments().into_iter().map(|(name, texts)| {
            let computed = self.syntax.computed.iter().find(|(computed, _)| *computed == name);
            let texts = computed.map_or_else(|| texts.emit(), |(_, expressions)| expressions.emit());
            quote!((#name, #texts))
        });
        quote!((#key, ::std::vec![#(#arguments),*]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<Vec<ParsedRule>> {
        let args = args::parse(text.parse().unwrap())?;
        let own = EntityRef::from_path(&syn::parse_quote!(RawOrders));
        parse(Signature::find(&args[0].key()?).unwrap(), &args[0], &own)
    }

    /// The arguments of each rule that `text` declares, or the error.
    fn outcome(text: &str) -> String {
        let show = |parsed: &ParsedRule| {
            let arguments = parsed.rule.arguments().into_iter();
            arguments.map(|(name, texts)| format!("{name}={}", texts.join(","))).collect::<Vec<_>>().join(" ")
        };
        match parsed(text) {
            Ok(rules) => rules.iter().map(show).collect::<Vec<_>>().join("; "),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn each_type_of_parameter_is_read() {
        for (text, expected) in [
            ("not_null = [a, b]", "column=a; column=b"),
            ("not_null(a, b)", "column=a; column=b"),
            ("unique(a, b)", "columns=a,b"),
            ("range([a, b], lt = 9, min = -1.5)", "column=a min=-1.5 lt=9; column=b min=-1.5 lt=9"),
            (r#"one_of(a, ["1", "x"])"#, r#"column=a values="1","x""#),
            (r#"matches(a, "^x")"#, "column=a pattern=^x"),
            ("length(a, max = 3)", "column=a max=3"),
            ("references(a, Self::id)", "column=a entity=RawOrders target=id"),
            (r#"expect = "a > 0""#, "sql=a > 0"),
            ("rule = shop::is_paid", "function=shop::is_paid"),
            ("min_rows = 1_000", "rows=1000"),
            ("schema_matches = shop::RawRates", "entity=RawRates"),
            (r#"fresh(a, within = "1s")"#, "column=a within=1000000000"),
            (r#"sql = "select true from raw.a""#, "sql=select true from raw.a entities=RawA"),
        ] {
            assert_eq!(outcome(text), expected);
        }
    }

    #[test]
    fn a_mistake_says_what_to_write() {
        for (text, expected) in [
            ("range = a", "write `range(column, min = 0, max = 9)`"),
            ("range([], min = 1)", "write `range(column, min = 0, max = 9)`"),
            ("length(min = 1)", "write `length(column, min = 1, max = 3)`"),
            ("one_of(a, 1, 2)", r#"write `one_of(column, ["x", "y"])`"#),
            ("matches(a)", r#"write `matches(column, "^regex$")`"#),
            ("references(a, to = B::id)", "write `references(column, Other::column)`"),
            (r#"fresh(a, "1h")"#, r#"write `fresh(column, within = "24h")`"#),
            ("range(a, above = 1)", "unknown bound `above`; choose from `min`, `max`, `gt`, `lt`"),
            ("range(a, min = 1, gt = 2)", "give `min` or `gt`, not both"),
            ("range(a, min = 1, min = 2)", "`min` is given twice; remove one"),
            ("length(a, min = -1)", "expected a length: a whole number, zero or more"),
            ("references(a, B)", "name the entity and its column: `Other::column`"),
            ("min_rows(1)", "write `min_rows = …`"),
            ("max_rows = many", "expected a number of rows"),
            ("unique = []", "name at least one column"),
        ] {
            assert_eq!(outcome(text), expected);
        }
    }

    #[test]
    fn entities_are_emitted_as_calls_that_register_them() {
        let emitted = parsed("references(a, RawRates::id)").unwrap()[0].emit().to_string();
        assert!(emitted.contains("< RawRates as __k :: Declared > :: register (__registry)"), "{emitted}");
        assert!(!emitted.contains("\"RawRates\""), "{emitted}");
    }
}
