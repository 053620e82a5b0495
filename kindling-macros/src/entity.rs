//! `#[entity]`.

use std::collections::BTreeMap;

use kindling_core::checks;
use kindling_core::entity::{ConsoleOptions, OnDrift, SinkKind, check_property};
use kindling_core::id::{EntityId, struct_name};
use kindling_core::schema::AcceptedTypes;
use kindling_core::source::{Format, OnMalformed};
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, ItemStruct, Result};

use crate::args::{self, Arg, ArgBody, Name};
use crate::emit::{self, Emit, EntityRef, fields};
use crate::fields::{self, Columns, Place};
use crate::item::{self, Attr};
use crate::source::ParsedSource;
use crate::validate::Validate;

/// The keys besides `id` and the formats of sources.
const OTHER_KEYS: [&str; 14] = [
    "console",
    "sink",
    "view",
    "cache",
    "merge_columns",
    "partition_columns",
    "sequence_by",
    "on_malformed",
    "on_drift",
    "full_refresh",
    "name",
    "tags",
    "properties",
    "export",
];

fn keys() -> impl Iterator<Item = &'static str> {
    ["id"].into_iter().chain(Format::ALL.iter().map(|format| format.word())).chain(OTHER_KEYS)
}

#[derive(Default)]
struct Declaration {
    id: String,
    kind: Kind,
    sink: Option<SinkKind>,
    console: ConsoleOptions,
    /// The value that implements `Source` or `Sink`.
    connector: Option<Box<syn::Expr>>,
    cache: bool,
    name: Option<String>,
    tags: BTreeMap<String, String>,
    merge_columns: Vec<Name>,
    partition_columns: Vec<Name>,
    sequence_by: Option<Name>,
    on_malformed: OnMalformed,
    on_drift: OnDrift,
    full_refresh: Option<bool>,
    properties: BTreeMap<String, String>,
    exports: Vec<TokenStream>,
}

#[derive(Default)]
enum Kind {
    #[default]
    Table,
    View,
    Source(Box<ParsedSource>),
}

impl Declaration {
    /// The key that has made the entity a source, a view or a sink.
    fn kind_key(&self) -> Option<&'static str> {
        match &self.kind {
            Kind::Table => self.sink.map(SinkKind::word),
            Kind::View => Some("view"),
            Kind::Source(parsed) => Some(parsed.source.format.word()),
        }
    }
}

impl Kind {
    /// What `key` is for, if an entity of this kind cannot have it.
    fn owner_of_misplaced(&self, key: &str) -> Option<&'static str> {
        let is_view = matches!(self, Self::View);
        match key {
            "cache" if !is_view => Some("a view; add `view`"),
            "on_malformed" | "max_rows_per_batch" | "max_files_per_batch" if !matches!(self, Self::Source(_)) => {
                Some("a source")
            }
            "merge_columns" if is_view => Some("a table or a source"),
            "partition_columns" | "sequence_by" | "on_drift" | "full_refresh" | "properties" | "export"
                if !matches!(self, Self::Table) =>
            {
                Some("a table that a pipe writes")
            }
            _ => None,
        }
    }
}

pub fn expand(attrs: &[Attr], item: &mut ItemStruct) -> TokenStream {
    let declared = declare(attrs, item).unwrap_or_else(|error| stub(item, error));
    for field in &mut item.fields {
        field.attrs.retain(|attribute| !attribute.path().is_ident("column"));
    }
    let ident = &item.ident;
    let accessors = fields::accessors(&item.fields);
    let (parameters, arguments, bounds) = item.generics.split_for_impl();
    emit::hidden(quote!(impl #parameters #ident #arguments #bounds { #accessors } #declared))
}

/// Stands in for an entity whose attribute is wrong, so that its pipes add no errors of their own.
fn stub(item: &ItemStruct, error: Error) -> TokenStream {
    let ident = &item.ident;
    let error = error.into_compile_error();
    if !item.generics.params.is_empty() {
        return error;
    }
    quote! {
        #error
        impl __k::Declared for #ident {
            type By = __k::Outside;
            const DESCRIPTOR: __k::EntityDescriptor<'static> = __k::EntityDescriptor::BROKEN;
            const NAMED_BY_RULES: &'static [__k::wiring::NodeRef] = &[];
            fn declare(_: &mut __k::Registry) -> __k::Entity {
                ::core::unreachable!()
            }
        }
        impl __k::OnePipeProduces<#ident> for __k::Outside {
            const NODE: __k::wiring::NodeRef = __k::wiring::NodeRef::BROKEN;
        }
    }
}

fn declare(attrs: &[Attr], item: &ItemStruct) -> Result<TokenStream> {
    let attr = item::main_attr(attrs, "entity", &["validate"], "#[entity(id = \"layer.name\")]")?;
    let entity = parse(attr, item)?;
    let ident = &item.ident;
    let this = EntityRef::from_path(&ident.clone().into());
    let place =
        if let Kind::Source(declared) = &entity.kind { Place::Source(declared.source.format) } else { Place::Written };
    let Columns { list, mut asserts, metas } = fields::columns(&item.fields, &item.generics, place)?;
    asserts.extend(metas.iter().map(|(field, meta)| emit::assert_column(&this, field, meta.accepted_types())));
    if let Kind::Source(declared) = &entity.kind {
        checks::message_columns(&declared.source, !item.fields.is_empty())
            .map_err(|problem| Error::new(ident.span(), problem))?;
    }
    let mut required = Vec::new();
    let keys = [("merge_columns", &entity.merge_columns[..]), ("partition_columns", &entity.partition_columns)];
    for (key, columns) in keys.into_iter().chain([("sequence_by", entity.sequence_by.as_slice())]) {
        asserts.extend(columns.iter().map(|column| emit::assert_column(&this, column, AcceptedTypes::KEY)));
        required.extend(columns.iter().map(|column| (column.text.clone(), format!("is in the `{key}`"))));
    }

    let mut validations = Vec::new();
    let mut named_by_rules: Vec<EntityRef> = Vec::new();
    let mut adds_hidden = matches!(&entity.kind, Kind::Source(declared) if declared.adds_hidden());
    for attr in attrs.iter().filter(|attr| attr.name == "validate") {
        let validate = Validate::on_entity(attr, &this, matches!(entity.kind, Kind::Table))?;
        if validate.in_flow() {
            named_by_rules.extend(validate.entities().filter(|other| other.name != this.name).cloned());
        }
        asserts.extend(validate.asserts(&this, &[], |other| {
            let at = named_by_rules.iter().position(|named| named.is(other))?;
            Some(quote!(__NAMED_BY_RULES[#at].columns()))
        }));
        required.extend(validate.required(&this));
        adds_hidden |= validate.tags();
        validations.push(validate.emit());
    }
    let nodes = named_by_rules.iter().map(EntityRef::node);
    let required = emit::requirements(&required);
    let id = &entity.id;

    let registry = emit::registry();
    let (role, by, kind, produced) = match &entity.kind {
        Kind::Table => {
            let role = if entity.sink.is_some() { quote!(Sink) } else { quote!(Table) };
            (role, quote!(Piped), quote!(Table { path: ::core::option::Option::None }), None)
        }
        Kind::View => {
            let fields = fields!(entity.{cache});
            (quote!(View), quote!(Piped), quote!(View { #fields }), None)
        }
        Kind::Source(declared) => {
            let source = declared.emit(entity.on_malformed);
            let role = if declared.source.format.is_messages() { quote!(Messages) } else { quote!(Source) };
            let cycle = named_by_rules.first().map(|first| emit::assert(first.span, quote!(cycle(&__NODE))));
            let produced = quote! {
                static __COLUMNS: __k::wiring::ColumnList = __k::wiring::ColumnList::declared(&<#ident as __k::Declared>::DESCRIPTOR);
                static __NODE: __k::wiring::Node = __k::wiring::Node::new(
                    ::core::module_path!(), #id, [&[], __NAMED_BY_RULES], &__COLUMNS,
                );
                impl __k::OnePipeProduces<#ident> for __k::Outside {
                    const NODE: __k::wiring::NodeRef = __k::wiring::NodeRef::new(&__NODE);
                }
                #cycle
            };
            (role, quote!(Outside), quote!(Source(#source)), Some(produced))
        }
    };
    let columns = produced.is_some().then(|| quote!(#registry.columns(&__COLUMNS);));
    let keyed = !entity.merge_columns.is_empty();
    let partitioned = !entity.partition_columns.is_empty();
    let description = item::description(&item.attrs);
    let derived = fields!(description, validations);
    let given = fields!(entity.{name, sink, tags, merge_columns, partition_columns, sequence_by, on_drift, full_refresh, properties});
    let connector = entity.connector.as_ref().map(|value| match entity.sink {
        Some(_) => quote_spanned!(value.span()=> #registry.sink(#id, || #value);),
        None => quote_spanned!(value.span()=> #registry.connector(#id, || #value);),
    });
    let console_options = &entity.console;
    let console = fields!(console_options.{rows, truncate});
    let exports = &entity.exports;
    let register = this.id();
    let submit = emit::submit(quote!(#register;));
    Ok(quote! {
        const __NAMED_BY_RULES: &[__k::wiring::NodeRef] = &[#(#nodes),*];
        impl __k::Declared for #ident {
            type By = __k::#by;
            const DESCRIPTOR: __k::EntityDescriptor<'static> = __k::EntityDescriptor {
                id: #id, columns: #list, role: __k::Role::#role, keyed: #keyed, partitioned: #partitioned,
                required: #required, adds_hidden: #adds_hidden,
            };
            const NAMED_BY_RULES: &'static [__k::wiring::NodeRef] = __NAMED_BY_RULES;
            fn declare(#registry: &mut __k::Registry) -> __k::Entity {
                #connector
                #columns
                __k::Entity {
                    id: __k::EntityId::checked(#id),
                    kind: __k::Kind::#kind,
                    columns: <Self as __k::Declared>::DESCRIPTOR.columns,
                    console: __k::ConsoleOptions { #console },
                    exports: ::std::vec![#(#exports),*],
                    #derived
                    #given
                }
            }
        }
        #produced
        #asserts
        #submit
    })
}

fn parse(attr: &Attr, item: &ItemStruct) -> Result<Declaration> {
    let args = attr.args()?;
    let args = args::keyed_repeating(&args, "export")?;
    let mut entity = Declaration::default();
    for (key, arg) in &args {
        if let Some(first) = entity.kind_key()
            && (key.parse::<Format>().is_ok() || matches!(key.as_str(), "view" | "console" | "sink"))
        {
            checks::one_kind(&[first, key]).map_err(|problem| arg.error(problem))?;
        }
        match key.as_str() {
            "id" => entity.id = parse_id(arg, item)?,
            _ if key.parse::<Format>().is_ok() => {
                entity.kind = Kind::Source(Box::new(ParsedSource::parse(arg)?));
                entity.connector = (key == "source").then(|| arg.expr().cloned().map(Box::new)).transpose()?;
            }
            "console" if matches!(arg.body, ArgBody::Args(_)) => {
                entity.sink = Some(SinkKind::Console);
                entity.console = parse_console(arg)?;
            }
            "console" => entity.sink = arg.flag()?.then_some(SinkKind::Console),
            "sink" => {
                entity.sink = Some(SinkKind::Custom);
                entity.connector = Some(Box::new(arg.expr()?.clone()));
            }
            "max_rows_per_batch" | "max_files_per_batch" => {}
            "view" if arg.flag()? => entity.kind = Kind::View,
            "view" => {}
            "cache" => entity.cache = arg.flag()?,
            "merge_columns" => entity.merge_columns = arg.columns()?,
            "partition_columns" => entity.partition_columns = arg.columns()?,
            "sequence_by" => entity.sequence_by = Some(arg.value()?.name()?),
            "on_malformed" => entity.on_malformed = arg.value()?.word()?,
            "on_drift" => entity.on_drift = arg.value()?.word()?,
            "full_refresh" => entity.full_refresh = Some(arg.flag()?),
            "name" => entity.name = Some(arg.value()?.text()?),
            "tags" => entity.tags = arg.pairs(|_, _| Ok(()))?,
            "properties" => entity.properties = arg.pairs(check_property)?,
            "export" => entity.exports.extend(crate::export::parse(arg)?),
            _ => return Err(arg.unknown("key", keys())),
        }
    }
    if entity.id.is_empty() {
        return Err(attr.error("an entity needs an id; add `id = \"layer.name\"`"));
    }
    for (key, arg) in &args {
        if let ("max_rows_per_batch" | "max_files_per_batch", Kind::Source(declared)) = (key.as_str(), &mut entity.kind)
        {
            declared.set(key, arg)?;
        }
        if let Some(owner) = entity.kind.owner_of_misplaced(key) {
            return Err(arg.error(format!("`{key}` is for {owner}")));
        }
        if key == "export" {
            checks::export(entity.sink.is_some()).map_err(|problem| arg.error(problem))?;
        }
        if key == "sequence_by" {
            checks::sequence_by(!entity.merge_columns.is_empty()).map_err(|problem| arg.error(problem))?;
        }
    }
    Ok(entity)
}

fn parse_console(arg: &Arg) -> Result<ConsoleOptions> {
    let mut console = ConsoleOptions::default();
    for (key, option) in args::keyed(arg.args()?)? {
        match key.as_str() {
            "rows" => console.rows = option.value()?.number("a whole number")?,
            "truncate" => console.truncate = option.flag()?,
            _ => return Err(option.unknown("key", ["rows", "truncate"])),
        }
    }
    Ok(console)
}

fn parse_id(arg: &Arg, item: &ItemStruct) -> Result<String> {
    let value = arg.value()?;
    let id = value.text()?;
    id.parse::<EntityId>().map_err(|problem| value.error(problem))?;
    let expected = struct_name(&id);
    if item.ident != expected {
        let message = format!("the struct of `{id}` must be named `{expected}`, which is how a parameter finds it");
        return Err(Error::new(item.ident.span(), message));
    }
    Ok(id)
}
