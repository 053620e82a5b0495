//! `#[entity]`.

use std::collections::BTreeMap;

use kindling_core::entity::{Format, OnDrift, OnMalformed, ReadOptions, check_property};
use kindling_core::id::{EntityId, struct_name};
use kindling_core::schema::Need;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, ItemStruct, Result};

use crate::args::{self, Arg, Name, Tail};
use crate::emit::{self, Emit, EntityRef, fields};
use crate::fields::{self, Columns, Place};
use crate::item::{self, Attr};
use crate::validate::Validate;

const KEYS: [&str; 16] = [
    "id",
    "csv",
    "json",
    "parquet",
    "delta",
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

#[derive(Default)]
struct Declaration {
    id: String,
    kind: Kind,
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
    Source {
        format: Format,
        path: String,
        options: Vec<(String, Vec<String>)>,
    },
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
            const SHAPE: __k::Shape = __k::Shape { id: "", columns: &[], role: __k::Role::Broken, keyed: false, partitioned: false };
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
    let place = match entity.kind {
        Kind::Source { format: Format::Delta, .. } => Place::DeltaSource,
        Kind::Source { .. } => Place::FileSource,
        _ => Place::Written,
    };
    let Columns { list, mut asserts } = fields::columns(&item.fields, &item.generics, place)?;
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
        Kind::Table => (quote!(Table), quote!(Piped), quote!(Table { path: ::core::option::Option::None }), None),
        Kind::View => {
            let fields = fields!(entity.{cache});
            (quote!(View), quote!(Piped), quote!(View { #fields }), None)
        }
        Kind::Source { format, path, options } => {
            let on_malformed = entity.on_malformed;
            let (format, options) = (format.emit(), options.emit());
            let options = quote!(#registry.read_options(#format, #options));
            let fields = fields!(format, path, on_malformed, options);
            let produced = quote! {
                impl __k::OnePipeProduces<#ident> for __k::Outside {
                    const DEPTH: usize = RULES_MUST_NOT_FORM_A_CYCLE;
                }
            };
            (quote!(Source), quote!(Outside), quote!(Source(__k::Source { #fields })), Some(produced))
        }
    };
    let id = &entity.id;
    let (keyed, partitioned) = (!entity.merge_columns.is_empty(), !entity.partition_columns.is_empty());
    let description = item::description(&item.attrs);
    let derived = fields!(description, validations);
    let given =
        fields!(entity.{name, tags, merge_columns, partition_columns, sequence_by, on_drift, full_refresh, properties});
    let register = this.id();
    let submit = emit::submit(quote!(#register;));
    Ok(quote! {
        const RULES_MUST_NOT_FORM_A_CYCLE: usize = __k::wiring::deeper([#(#depths),*]);
        impl __k::Declared for #ident {
            type By = __k::#by;
            const SHAPE: __k::Shape = __k::Shape {
                id: #id, columns: #list, role: __k::Role::#role, keyed: #keyed, partitioned: #partitioned,
            };
            const DEPTH_OF_RULES: usize = RULES_MUST_NOT_FORM_A_CYCLE;
            fn declare(#registry: &mut __k::Registry) -> __k::Entity {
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
        match key.as_str() {
            "id" => entity.id = parse_id(arg, item)?,
            "csv" | "json" | "parquet" | "delta" | "view" if !matches!(entity.kind, Kind::Table) => {
                return Err(arg.error("an entity is one source or one view; remove this or the other"));
            }
            "csv" | "json" | "parquet" | "delta" => entity.kind = parse_source(arg)?,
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
            "tags" => entity.tags = arg.pairs(|_| Ok(()))?,
            "properties" => entity.properties = arg.pairs(check_property)?,
            "kafka" | "kinesis" | "rate" | "socket" | "source" | "console" | "sink" => {
                return Err(arg.not_built());
            }
            _ => return Err(arg.unknown("key", &KEYS)),
        }
    }
    if entity.id.is_empty() {
        return Err(attr.error("an entity needs an id; add `id = \"layer.name\"`"));
    }
    for (key, arg) in &args {
        let needs = match (key.as_str(), &entity.kind) {
            ("cache", Kind::Table | Kind::Source { .. }) => "a view; add `view`",
            ("on_malformed", Kind::Table | Kind::View) => "a source",
            ("merge_columns", Kind::View) => "a table or a source",
            (
                "partition_columns" | "sequence_by" | "on_drift" | "full_refresh" | "properties",
                Kind::View | Kind::Source { .. },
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

fn parse_source(arg: &Arg) -> Result<Kind> {
    let format: Format = arg.head.word()?;
    let (mut path, mut options) = (None, Vec::new());
    if let Tail::Value(value) = &arg.tail {
        path = Some(value.text()?);
    } else {
        for (key, option) in args::keyed(arg.args()?)? {
            match key.as_str() {
                "path" => path = Some(option.value()?.text()?),
                "start" | "changes" | "max_rows_per_batch" | "max_files_per_batch" => {
                    return Err(option.not_built());
                }
                _ => {
                    let value = option.value()?;
                    let values = value.items().iter().map(|item| Ok(item.literal()?.to_string()));
                    let values = values.collect::<Result<Vec<_>>>()?;
                    let guilty = if ReadOptions::keys(format).contains(&key.as_str()) { value } else { &option.head };
                    ReadOptions::default().set(format, &key, &values).map_err(|problem| guilty.error(problem))?;
                    options.push((key, values));
                }
            }
        }
    }
    match path.filter(|path| !path.is_empty()) {
        Some(path) => Ok(Kind::Source { format, path, options }),
        None => Err(arg.error(format!("a source needs a path; write `{format} = \"…\"` or `{format}(path = \"…\")`"))),
    }
}
