//! `#[validate]`: its options, and the wiring checks of its rules.

use kindling_core::checks;
use kindling_core::rules::{Rule, Signature};
use kindling_core::schema::AcceptedTypes;
use kindling_core::validation::{OnFail, Validation};
use proc_macro2::TokenStream;
use quote::quote;
use syn::Result;

use crate::args::{Arg, Name};
use crate::emit::{self, Emit, EntityRef, fields};
use crate::item::Attr;
use crate::rules::{self, ParsedRule};
use crate::sql::text::{self as sql_text, ColumnPath};

/// One parsed `#[validate]`.
pub struct Validate {
    pub on: Option<Name>,
    validation: Validation,
    rules: Vec<ParsedRule>,
    when_columns: Vec<ColumnPath>,
}

impl Validate {
    pub fn on_pipe(attr: &Attr, output: &EntityRef) -> Result<Self> {
        Self::parse(attr, output, false, |_| Ok(()))
    }

    pub fn on_entity(attr: &Attr, entity: &EntityRef, is_table: bool) -> Result<Self> {
        Self::parse(attr, entity, true, |key| match key {
            "on" => Err("`on` chooses among a pipe's inputs; a rule on an entity judges that entity".into()),
            "constraint" => checks::constraint(is_table),
            _ => Ok(()),
        })
    }

    fn parse(
        attr: &Attr,
        own: &EntityRef,
        on_entity: bool,
        check_option: impl Fn(&str) -> std::result::Result<(), String>,
    ) -> Result<Self> {
        let mut this =
            Self { on: None, validation: Validation::default(), rules: Vec::new(), when_columns: Vec::new() };
        let args = attr.args()?;
        let mut options: Vec<(String, &Arg)> = Vec::new();
        for arg in &args {
            let key = arg.key()?;
            if let Some(signature) = Signature::find(&key) {
                this.rules.extend(rules::parse(signature, arg, own)?);
            } else if let Err(problem) = check_option(&key) {
                return Err(arg.error(problem));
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
                let rules = Rule::SIGNATURES.iter().map(|signature| signature.key);
                return Err(arg.unknown("rule or option", rules.chain(Validation::OPTIONS)));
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
        self.rules.iter().flat_map(|parsed| &parsed.syntax.entities)
    }

    /// Whether it marks rows, in columns that start with `_`.
    pub fn tags(&self) -> bool {
        self.validation.on_fail == OnFail::Tag
    }

    /// The columns that it names in the entity `judged`, each with the types that it accepts and the key that names it.
    fn columns(&self, judged: &EntityRef) -> Vec<(&Name, AcceptedTypes, &str)> {
        let mut columns = Vec::new();
        for ParsedRule { rule, syntax } in &self.rules {
            columns.extend(syntax.columns.iter().map(|column| (column, rule.accepted_types(), rule.key())));
            columns.extend(
                syntax.sql_columns.iter().map(|path| (path.column(&judged.name), AcceptedTypes::ANY, rule.key())),
            );
        }
        columns.extend(self.when_columns.iter().map(|path| (path.column(&judged.name), AcceptedTypes::ANY, "when")));
        columns
    }

    /// The columns that a query for `judged` must give, as [`emit::requirements`] takes them.
    pub fn required(&self, judged: &EntityRef) -> Vec<(String, String)> {
        let columns = self.columns(judged).into_iter();
        columns.map(|(column, _, key)| (column.text.clone(), format!("is named by `{key}` in the rules"))).collect()
    }

    /// Has the compiler check each column against `judged`, which also has the columns `added`.
    ///
    /// `columns_of` gives the `ColumnList` of an entity that is read, where that can be relied on.
    pub fn asserts(
        &self,
        judged: &EntityRef,
        added: &[String],
        columns_of: impl Fn(&EntityRef) -> Option<TokenStream>,
    ) -> TokenStream {
        let mut asserts = TokenStream::new();
        for parsed in &self.rules {
            if let (Some((other, target)), [column]) = (&parsed.syntax.target, &parsed.syntax.columns[..]) {
                let from = judged.descriptor();
                let name = &column.text;
                let to = other.descriptor();
                let target_name = &target.text;
                asserts.extend(emit::assert_column(other, target, AcceptedTypes::ANY));
                asserts.extend(emit::assert_inferred(columns_of(other), target));
                asserts.extend(emit::assert(target.span, quote!(reference(#from, #name, #to, #target_name))));
            }
        }
        for (column, accepted, _) in
            self.columns(judged).into_iter().filter(|(column, ..)| !added.contains(&column.text))
        {
            asserts.extend(emit::assert_column(judged, column, accepted));
            asserts.extend(emit::assert_inferred(columns_of(judged), column));
        }
        asserts
    }
}

impl Emit for Validate {
    fn emit(&self) -> TokenStream {
        let validation = &self.validation;
        let rules = self.rules.emit();
        let options = fields!(validation.{on_fail, max_failed, when, name, sample, constraint, at});
        let registry = emit::registry();
        // The arguments borrow the registry too, so they are evaluated before the call.
        quote!(__k::Validation { rules: { let __rules = #rules; #registry.rules(__rules) }, #options })
    }
}
