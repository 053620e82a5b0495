//! `#[entity]`.

use std::collections::BTreeMap;

use kindling_core::entity::{OnDrift, SinkKind, check_property};
use kindling_core::id::{EntityId, struct_name};
use kindling_core::schema::Need;
use kindling_core::source::{Format, OnMalformed, Payload};
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, ItemStruct, Result};

use crate::args::{self, Arg, Name};
use crate::emit::{self, Emit, EntityRef, fields};
use crate::fields::{self, Columns, Place};
use crate::item::{self, Attr};
use crate::source::Declared;
use crate::validate::Validate;

const KEYS: [&str; 23] = [
    "id",
    "csv",
    "json",
    "parquet",
    "delta",
    "kafka",
    "kinesis",
    "rate",
    "socket",
    "source",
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
];

const ONE_KIND: &str = "an entity is one source, one view or one sink; remove this or the other";

#[derive(Default)]
struct Declaration {
    id: String,
    kind: Kind,
    sink: Option<SinkKind>,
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
}

#[derive(Default)]
enum Kind {
    #[default]
    Table,
    View,
    Source(Box<Declared>),
}

pub fn expand(attrs: &[Attr], item: &mut ItemStruct) -> TokenStream {
    let declared = declare(attrs, item).unwrap_or_else(|error| stub(item, error));
    for field in &mut item.fields {
        field.attrs.retain(|attribute| !attribute.path().is_ident("column"));
    }
    let (ident, accessors) = (&item.ident, fields::accessors(&item.fields));
    let (parameters, arguments, bounds) = item.generics.split_for_impl();
    emit::hidden(quote!(impl #parameters #ident #arguments #bounds { #accessors } #declared))
}

/// Stands in for an entity whose attribute is wrong, so that its pipes add no errors of their own.
fn stub(item: &ItemStruct, error: Error) -> TokenStream {
    let (ident, error) = (&item.ident, error.into_compile_error());
    if !item.generics.params.is_empty() {
        return error;
    }
    quote! {
        #error
        impl __k::Declared for #ident {
            type By = __k::Outside;
            const SHAPE: __k::Shape<'static> = __k::Shape { id: "", columns: &[], role: __k::Role::Broken, keyed: false, partitioned: false };
            const DEPTH_OF_RULES: usize = 0;
            fn declare(_: &mut __k::Registry) -> __k::Entity {
                ::core::unreachable!()
            }
        }
        impl __k::OnePipeProduces<#ident> for __k::Outside {
            const DEPTH: usize = 0;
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
    asserts.extend(metas.iter().map(|(field, meta)| emit::assert_column(&this, field, meta.need())));
    if let Kind::Source(declared) = &entity.kind {
        let source = &declared.source;
        if item.fields.is_empty() && source.format.keys().contains(&"format") && source.intake.payload == Payload::Json
        {
            return Err(Error::new(
                ident.span(),
                "a JSON message is matched to fields; declare them, or add `format = text`",
            ));
        }
    }
    for key in entity.merge_columns.iter().chain(&entity.partition_columns).chain(&entity.sequence_by) {
        asserts.extend(emit::assert_column(&this, key, Need::KEY));
    }

    let (mut validations, mut depths) = (Vec::new(), Vec::new());
    for attr in attrs.iter().filter(|attr| attr.name == "validate") {
        let validate = Validate::on_entity(attr, &this, matches!(entity.kind, Kind::Table))?;
        asserts.extend(validate.asserts(&this, &[]));
        if validate.in_flow() {
            depths.extend(validate.entities().filter(|other| other.name != this.name).map(EntityRef::depth));
        }
        validations.push(validate.emit());
    }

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
            let produced = quote! {
                impl __k::OnePipeProduces<#ident> for __k::Outside {
                    const DEPTH: usize = RULES_MUST_NOT_FORM_A_CYCLE;
                }
            };
            (role, quote!(Outside), quote!(Source(#source)), Some(produced))
        }
    };
    let id = &entity.id;
    let (keyed, partitioned) = (!entity.merge_columns.is_empty(), !entity.partition_columns.is_empty());
    let description = item::description(&item.attrs);
    let derived = fields!(description, validations);
    let given = fields!(entity.{name, sink, tags, merge_columns, partition_columns, sequence_by, on_drift, full_refresh, properties});
    let connector = entity.connector.as_ref().map(|value| match entity.sink {
        Some(_) => quote_spanned!(value.span()=> #registry.sink(#id, || #value);),
        None => quote_spanned!(value.span()=> #registry.connector(#id, || #value);),
    });
    let register = this.id();
    let submit = emit::submit(quote!(#register;));
    Ok(quote! {
        const RULES_MUST_NOT_FORM_A_CYCLE: usize = __k::wiring::deeper([#(#depths),*]);
        impl __k::Declared for #ident {
            type By = __k::#by;
            const SHAPE: __k::Shape<'static> = __k::Shape {
                id: #id, columns: #list, role: __k::Role::#role, keyed: #keyed, partitioned: #partitioned,
            };
            const DEPTH_OF_RULES: usize = RULES_MUST_NOT_FORM_A_CYCLE;
            fn declare(#registry: &mut __k::Registry) -> __k::Entity {
                #connector
                __k::Entity {
                    id: __k::EntityId::checked(#id),
                    kind: __k::Kind::#kind,
                    columns: <Self as __k::Declared>::SHAPE.columns,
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
    let args = args::keyed(&args)?;
    let mut entity = Declaration::default();
    for (key, arg) in &args {
        let is_decided = !matches!(entity.kind, Kind::Table) || entity.sink.is_some();
        match key.as_str() {
            "id" => entity.id = parse_id(arg, item)?,
            "view" | "console" | "sink" if is_decided => return Err(arg.error(ONE_KIND)),
            _ if key.parse::<Format>().is_ok() && is_decided => return Err(arg.error(ONE_KIND)),
            _ if key.parse::<Format>().is_ok() => {
                entity.kind = Kind::Source(Box::new(Declared::parse(arg)?));
                entity.connector = (key == "source").then(|| arg.expr().cloned().map(Box::new)).transpose()?;
            }
            "console" => entity.sink = arg.flag()?.then_some(SinkKind::Console),
            "sink" => (entity.sink, entity.connector) = (Some(SinkKind::Custom), Some(Box::new(arg.expr()?.clone()))),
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
            _ => return Err(arg.unknown("key", &KEYS)),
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
        let needs = match (key.as_str(), &entity.kind) {
            ("cache", Kind::Table | Kind::Source(_)) => "a view; add `view`",
            ("on_malformed" | "max_rows_per_batch" | "max_files_per_batch", Kind::Table | Kind::View) => "a source",
            ("merge_columns", Kind::View) => "a table or a source",
            (
                "partition_columns" | "sequence_by" | "on_drift" | "full_refresh" | "properties",
                Kind::View | Kind::Source(_),
            ) => "a table that a pipe writes",
            ("sequence_by", _) if entity.merge_columns.is_empty() => "a table with a key; add `merge_columns = …`",
            _ => continue,
        };
        return Err(arg.error(format!("`{key}` is for {needs}")));
    }
    Ok(entity)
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
