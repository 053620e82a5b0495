//! `#[validate]`: its options, and the wiring checks of its rules.

use kindling_core::rule::Rule;
use kindling_core::schema::Need;
use kindling_core::validation::Validation;
use proc_macro2::TokenStream;
use quote::quote;
use syn::Result;

use crate::args::{Arg, Name};
use crate::emit::{self, Emit, EntityRef, fields};
use crate::item::Attr;
use crate::rules::{self, ParsedRule};
use crate::sql_text::{self, ColumnPath};

/// One parsed `#[validate]`.
pub struct Validate {
    pub on: Option<Name>,
    validation: Validation,
    rules: Vec<ParsedRule>,
    when_columns: Vec<ColumnPath>,
}

impl Validate {
    pub fn on_pipe(attr: &Attr, output: &EntityRef) -> Result<Self> {
        Self::parse(attr, output, false, |_| None)
    }

    pub fn on_entity(attr: &Attr, entity: &EntityRef, is_table: bool) -> Result<Self> {
        Self::parse(attr, entity, true, |key| match key {
            "on" => Some("`on` chooses among a pipe's inputs; a rule on an entity judges that entity"),
            "constraint" if !is_table => Some("`constraint` is for a table that a pipe writes"),
            _ => None,
        })
    }

    fn parse(
        attr: &Attr,
        own: &EntityRef,
        on_entity: bool,
        refusal: impl Fn(&str) -> Option<&'static str>,
    ) -> Result<Self> {
        let mut this =
            Self { on: None, validation: Validation::default(), rules: Vec::new(), when_columns: Vec::new() };
        let args = attr.args()?;
        let mut options: Vec<(String, &Arg)> = Vec::new();
        for arg in &args {
            let key = arg.key()?;
            if Rule::KEYS.contains(&key.as_str()) {
                this.rules.extend(rules::parse(&key, arg, own)?);
            } else if let Some(reason) = refusal(&key) {
                return Err(arg.error(reason));
            } else if options.iter().any(|(seen, _)| *seen == key) {
                return Err(
                    arg.error(format!("`{key}` is given twice; use a second #[validate] for rules with other options"))
                );
            } else {
                this.set_option(&key, arg)?;
                options.push((key, arg));
            }
        }
        this.validation.rules = this.rules.iter().map(|parsed| parsed.rule.clone()).collect();
        this.validation.check(on_entity).map_err(|(key, problem)| {
            match options.iter().find(|(given, _)| given == key) {
                Some((_, arg)) => arg.error(problem),
                None => attr.error(problem),
            }
        })?;
        Ok(this)
    }

    fn set_option(&mut self, key: &str, arg: &Arg) -> Result<()> {
        let validation = &mut self.validation;
        match key {
            "on" => self.on = Some(arg.value()?.name()?),
            "on_fail" => validation.on_fail = arg.value()?.word()?,
            "max_failed" => {
                let value = arg.value()?;
                validation.max_failed =
                    Some(value.literal()?.to_string().parse().map_err(|problem| value.error(problem))?);
            }
            "when" => {
                self.when_columns = sql_text::expression_columns(arg.value()?)?;
                validation.when = Some(arg.value()?.text()?);
            }
            "name" => validation.name = Some(arg.value()?.text()?),
            "sample" => validation.sample = Some(arg.value()?.number("a share of the keys, such as 0.1")?),
            "constraint" => validation.constraint = arg.flag()?,
            "at" => validation.at = Some(arg.value()?.word()?),
            _ => {
                return Err(arg.unknown("rule or option", Rule::KEYS.iter().chain(&Validation::OPTIONS)));
            }
        }
        Ok(())
    }

    /// Whether it judges reads and writes, and so makes dependencies.
    pub fn in_flow(&self) -> bool {
        self.validation.at.is_none()
    }

    /// The entities that its rules name.
    pub fn entities(&self) -> impl Iterator<Item = &EntityRef> {
        self.rules.iter().flat_map(|parsed| &parsed.entities)
    }

    /// Has the compiler check each column against `judged`, which also has the columns `added`.
    pub fn asserts(&self, judged: &EntityRef, added: &[String]) -> TokenStream {
        let mut asserts = TokenStream::new();
        let mut columns: Vec<(&Name, Need)> = Vec::new();
        for parsed in &self.rules {
            columns.extend(parsed.columns.iter().map(|column| (column, parsed.rule.need())));
            if let (Some(target), [other], [column]) = (&parsed.target, &parsed.entities[..], &parsed.columns[..]) {
                let (from, name, to, target_name) = (judged.shape(), &column.text, other.shape(), &target.text);
                asserts.extend(emit::assert_column(other, target, Need::ANY));
                asserts.extend(emit::assert(target.span, quote!(reference(#from, #name, #to, #target_name))));
            }
        }
        let in_sql = self.rules.iter().flat_map(|parsed| &parsed.sql_columns).chain(&self.when_columns);
        columns.extend(in_sql.map(|path| (path.column(&judged.name), Need::ANY)));
        for (column, need) in columns.into_iter().filter(|(column, _)| !added.contains(&column.text)) {
            asserts.extend(emit::assert_column(judged, column, need));
        }
        asserts
    }
}

impl Emit for Validate {
    fn emit(&self) -> TokenStream {
        let (validation, rules) = (&self.validation, self.rules.emit());
        let options = fields!(validation.{on_fail, max_failed, when, name, sample, constraint, at});
        quote!(__k::Validation { rules: #rules, #options })
    }
}
