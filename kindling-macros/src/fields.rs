//! The fields of an entity or a record.

use kindling_core::schema::Meta;
use kindling_core::source::Format;
use kindling_core::words::quoted;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Field, Fields, Generics, Result};

use crate::args::{self, Arg, Name};
use crate::emit::{self, Emit};

/// Where the fields are, which decides what `#[column]` may say.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Source(Format),
    Record,
    Written,
}

/// The constant list of a struct's columns, and the checks of their types.
pub struct Columns {
    pub list: TokenStream,
    pub asserts: TokenStream,
    /// The fields that `meta` fills.
    pub metas: Vec<(Name, Meta)>,
}

pub fn columns(fields: &Fields, generics: &Generics, place: Place) -> Result<Columns> {
    if !generics.params.is_empty() {
        return Err(Error::new_spanned(generics, "columns need fixed types; remove the generic parameters"));
    }
    if let Fields::Unnamed(fields) = fields {
        return Err(Error::new_spanned(fields, "columns need names; write `{ name: Type }`"));
    }
    let (mut list, mut asserts, mut metas) = (Vec::new(), TokenStream::new(), Vec::new());
    for field in fields {
        let name = field.ident.as_ref().map(|ident| ident.unraw().to_string()).unwrap_or_default();
        let (origin, meta) = origin(field, &name, place)?;
        metas.extend(meta.map(|meta| (Name { text: name.clone(), span: field.ty.span() }, meta)));
        let ty = &field.ty;
        let column = quote_spanned!(ty.span()=> <#ty as __k::ColumnType>);
        list.push(quote!(__k::Column { name: #name, ty: #column::TYPE, optional: #column::OPTIONAL, origin: #origin }));
        asserts.extend(emit::assert(ty.span(), quote!(field(#column::TYPE))));
    }
    Ok(Columns { list: quote!(&[#(#list),*]), asserts, metas })
}

fn origin(field: &Field, name: &str, place: Place) -> Result<(TokenStream, Option<Meta>)> {
    let mut given: Vec<Arg> = Vec::new();
    for attribute in field.attrs.iter().filter(|attribute| attribute.path().is_ident("column")) {
        given.extend(args::parse(attribute.meta.require_list()?.tokens.clone())?);
    }
    let arg = match given.as_slice() {
        [] => return Ok((quote!(__k::Origin::Named(#name)), None)),
        [arg] if place == Place::Written => {
            return Err(arg.error("#[column] says where a source finds a field, and this entity is no source; rename the column in its pipe"));
        }
        [arg] => arg,
        [_, second, ..] => return Err(second.error("a field takes either `name` or `meta`, once")),
    };
    match arg.key()?.as_str() {
        "name" => {
            let name = arg.value()?.text()?;
            Ok((quote!(__k::Origin::Named(#name)), None))
        }
        "meta" => {
            let known = if let Place::Source(format) = place { format.metas() } else { &[] };
            match arg.value()?.word::<Meta>()? {
                _ if known.is_empty() => Err(arg.error("`meta` is for the fields of a source of files or messages")),
                meta if !known.contains(&meta) => {
                    Err(arg.value()?.error(format!("this source has only {}", quoted(known))))
                }
                Meta::File => Ok((quote!(__k::Origin::File), Some(Meta::File))),
                meta => {
                    let part = meta.emit();
                    Ok((quote!(__k::Origin::Message(#part)), Some(meta)))
                }
            }
        }
        _ => Err(arg.unknown("key", &["name", "meta"])),
    }
}

/// One function for each field, which returns its column.
pub fn accessors(fields: &Fields) -> TokenStream {
    let accessors = fields.iter().filter_map(|field| field.ident.as_ref()).map(|ident| {
        let name = ident.unraw().to_string();
        let doc = format!("The column `{name}`.");
        quote! {
            #[doc = #doc]
            #[allow(dead_code, non_snake_case)]
            pub fn #ident() -> __k::Expr {
                __k::ident(#name)
            }
        }
    });
    accessors.collect()
}

pub fn record(input: DeriveInput) -> TokenStream {
    let ident = &input.ident;
    let columns = match &input.data {
        Data::Struct(data) if !data.fields.is_empty() => {
            columns(&data.fields, &input.generics, Place::Record).map(|columns| (columns, &data.fields))
        }
        _ => Err(Error::new(ident.span(), "a record is a struct with at least one named field")),
    };
    let (list, rest) = match columns {
        Ok((Columns { list, asserts, .. }, fields)) => {
            // Nothing else reads the fields, and a derive cannot silence that lint on its item.
            let fields = fields.iter().map(|field| &field.ident);
            (list, quote!(#asserts #[allow(dead_code)] fn __read(record: &#ident) { let _ = (#(&record.#fields,)*); }))
        }
        Err(error) => (quote!(&[]), error.into_compile_error()),
    };
    let (parameters, arguments, bounds) = input.generics.split_for_impl();
    emit::hidden(quote! {
        impl #parameters __k::ColumnType for #ident #arguments #bounds {
            const TYPE: __k::Type = __k::Type::Record(#list);
        }
        #rest
    })
}
