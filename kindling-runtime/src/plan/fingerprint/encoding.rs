//! The digest of a pipe's code, as it is stored.
//!
//! Every value is written out here by the word that users know it by, and never by its `Debug` text, so renaming a type
//! or a field changes no digest. Structs are taken apart in full, so a new field does not compile until it is decided here.

use std::fmt::Display;

use datafusion::logical_expr::{Expr, LogicalPlan};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Builtin, Pipe, Target};
use kindling_core::schema::{Column, Origin, Type};
use kindling_core::source::{Character, ReadOptions, Source};
use kindling_core::validation::Validation;
use twox_hash::XxHash3_128;

use crate::declare::OnFailure;
use crate::engine::function::FunctionDefinition;

/// Raise this when an unchanged pipe would get another digest. The test `digests_are_pinned` fails when that is due.
const VERSION: u32 = 1;

/// The name of this encoding. Digests can be compared only if it is the same.
///
/// Plans and expressions are written as `EXPLAIN` shows them, which any release of DataFusion may change.
pub(super) fn name() -> String {
    format!("{VERSION}, DataFusion {}", datafusion::DATAFUSION_VERSION)
}

/// Hashes the named values that make up a pipe's code.
#[derive(Default)]
pub(super) struct Encoder(XxHash3_128);

impl Encoder {
    pub(super) fn finish(self) -> String {
        format!("{:032x}", self.0.finish_128())
    }

    /// Writes a named value. Its length comes first, so that two values cannot run together.
    fn field(&mut self, name: &str, value: impl Display) {
        let value = value.to_string();
        self.0.write(format!("{name} {} {value}\n", value.len()).as_bytes());
    }

    /// Writes a field for each of `values`. An option that is not set writes nothing, so adding one changes no digest.
    fn fields(&mut self, name: &str, values: impl IntoIterator<Item = impl Display>) {
        values.into_iter().for_each(|value| self.field(name, value));
    }

    /// One step of a plan. Its expressions follow.
    pub(super) fn plan_node(&mut self, node: &LogicalPlan) {
        match node {
            // Their text would hold their expressions, with the run's id and time among them.
            LogicalPlan::Projection(_) => self.field("step", "Projection"),
            LogicalPlan::Values(_) => self.field("step", "Values"),
            _ => self.field("step", node.display()),
        }
        for field in node.schema().fields() {
            self.field("gives", field.name());
            self.field("type", field.data_type());
        }
    }

    pub(super) fn expression(&mut self, expr: &Expr) {
        self.field("expression", expr);
    }

    pub(super) fn function(&mut self, function: &FunctionDefinition) {
        self.field("function", function.name);
        self.field("body", function.digest);
    }

    /// What decides a pipe's rows, apart from its plan and its entities.
    pub(super) fn pipe(&mut self, pipe: &Pipe) {
        let Pipe {
            write,
            validations,
            builtins,
            delete_when,
            delete_missing,
            // These show in the plan, the cursor or the parameters that were read.
            inputs: _,
            output: _,
            incremental: _,
            follows_all: _,
            params: _,
            package: _,
            // These change no row.
            id: _,
            name: _,
            description: _,
            tags: _,
            after: _,
            retries: _,
            timeout: _,
            trigger: _,
        } = pipe;
        self.field("pipe", "");
        self.fields("write", write);
        self.fields("delete_when", delete_when);
        self.fields("delete_missing", delete_missing.map(|_| true));
        for (target, validation) in validations {
            match target {
                Target::Input(name) => self.field("on input", name),
                Target::Output => self.field("on output", ""),
            }
            self.validation(validation);
        }
        for (builtin, priority) in builtins {
            self.builtin(builtin);
            self.fields("priority", priority);
        }
    }

    /// A pipe's output, or a source that it reads.
    pub(super) fn entity(&mut self, entity: &Entity) {
        let Entity {
            columns,
            merge_columns,
            partition_columns,
            sequence_by,
            properties,
            validations,
            // These change no row. A source's kind is written below.
            id: _,
            name: _,
            description: _,
            tags: _,
            kind: _,
            sink: _,
            console: _,
            on_drift: _,
            full_refresh: _,
            exports: _,
        } = entity;
        self.field("entity", "");
        self.columns(columns);
        self.fields("merge_columns", merge_columns);
        self.fields("partition_columns", partition_columns);
        self.fields("sequence_by", sequence_by);
        self.fields("properties", properties.iter().flat_map(|(key, value)| [key, value]));
        entity.source().into_iter().for_each(|source| self.source(source));
        validations.iter().for_each(|validation| self.validation(validation));
    }

    pub(super) fn on_failure(&mut self, on_failure: OnFailure) {
        match on_failure {
            OnFailure::Fail => {}
            OnFailure::Warn => self.field("on_failure", "warn"),
            OnFailure::Tolerate(checks) => self.field("tolerate", checks),
        }
    }

    /// How a source is read. Where it is, and which of its rows are read, show in the inputs and the cursor.
    fn source(&mut self, source: &Source) {
        let Source { format, on_malformed, options, path: _, fetch_options: _ } = source;
        let ReadOptions {
            delimiter,
            quote,
            escape,
            escape_unquoted,
            encoding,
            null,
            date_format,
            decimal,
            timezone,
            headerless,
            skip_rows,
            records,
            sheet,
            max_unpacked,
            // `header = true` only lifts a refusal, and had no digest of its own in the first release.
            states_header: _,
        } = options;
        let character = |character: Character| character.byte().map(|byte| byte.to_string()).unwrap_or_default();
        self.field("format", format);
        self.field("on_malformed", on_malformed);
        self.fields("delimiter", delimiter);
        self.fields("encoding", encoding);
        self.fields("null", null);
        self.fields("date_format", date_format);
        self.fields("decimal", decimal);
        self.fields("timezone", timezone);
        self.fields("header", headerless.then_some(false));
        self.fields("skip_rows", skip_rows);
        self.fields("quote", quote.map(character));
        self.fields("escape", escape.map(character));
        self.fields("escape_unquoted", escape_unquoted);
        self.fields("records", records);
        self.fields("sheet", sheet);
        self.fields("max_unpacked", max_unpacked);
    }

    fn columns(&mut self, columns: &[Column]) {
        self.field("columns", columns.len());
        for Column { name, ty, optional, origin } in columns {
            self.field("column", name);
            self.column_type(*ty, *optional);
            match origin {
                Origin::Named(header) => self.field("header", header),
                Origin::File => self.field("meta", "file"),
                Origin::Message(meta) => self.field("meta", meta),
            }
        }
    }

    fn column_type(&mut self, ty: Type, optional: bool) {
        self.field("optional", optional);
        match ty {
            Type::Bool => self.field("type", "bool"),
            Type::Int(bits) => self.field("type", format_args!("i{bits}")),
            Type::Float(bits) => self.field("type", format_args!("f{bits}")),
            Type::Decimal(precision, scale) => self.field("type", format_args!("Decimal<{precision}, {scale}>")),
            Type::Text => self.field("type", "String"),
            Type::Binary => self.field("type", "Vec<u8>"),
            Type::Date => self.field("type", "Date"),
            Type::Timestamp => self.field("type", "Timestamp"),
            Type::List { item, optional } => {
                self.field("type", "Vec");
                self.column_type(*item, optional);
            }
            Type::Record(columns) => self.columns(columns),
        }
    }

    fn validation(&mut self, validation: &Validation) {
        let Validation { rules, on_fail, max_failed, when, name, sample, constraint, at } = validation;
        self.field("on_fail", on_fail);
        self.fields("max_failed", max_failed);
        self.fields("when", when);
        self.fields("name", name);
        self.fields("sample", sample);
        self.fields("constraint", constraint.then_some(true));
        self.fields("at", at);
        for rule in rules {
            self.field("rule", rule.key());
            rule.arguments().into_iter().for_each(|(name, values)| self.fields(name, values));
        }
    }

    fn builtin(&mut self, builtin: &Builtin) {
        match builtin {
            Builtin::Quality { fail_below } => {
                self.field("builtin", "quality");
                self.fields("fail_below", fail_below);
            }
            Builtin::AddColumns(columns) => {
                self.field("builtin", "add_columns");
                self.fields("columns", columns.iter().flat_map(|(name, sql)| [name, sql]));
            }
            Builtin::Lineage { layer, version } => {
                self.field("builtin", "lineage");
                self.fields("layer", layer);
                self.fields("version", version);
            }
            Builtin::Audit => self.field("builtin", "audit"),
        }
    }
}
