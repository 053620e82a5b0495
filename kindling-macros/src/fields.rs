//! The fields of an entity or a record.

use kindling_core::checks;
use kindling_core::schema::Meta;
use kindling_core::source::Format;
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Field, Fields, Generics, Ident, Result};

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
    let mut list = Vec::new();
    let mut asserts = TokenStream::new();
    let mut metas = Vec::new();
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
    let Some(arg) = given.first() else { return Ok((quote!(__k::Origin::Named(#name)), None)) };
    checks::one_origin(given.len()).map_err(|problem| given.get(1).unwrap_or(arg).error(problem))?;
    checks::column_origin(place != Place::Written).map_err(|problem| arg.error(problem))?;
    match arg.key()?.as_str() {
        "name" => {
            let name = arg.value()?.text()?;
            Ok((quote!(__k::Origin::Named(#name)), None))
        }
        "meta" => {
            let value = arg.value()?;
            let meta: Meta = value.word()?;
            let format = match place {
                Place::Source(format) => Some(format),
                Place::Record | Place::Written => None,
            };
            let at_fault = if format.is_some_and(|format| !format.metas().is_empty()) { value } else { &arg.head };
            checks::column_meta(name, meta, format).map_err(|problem| at_fault.error(problem))?;
            let part = meta.emit();
            let origin = if meta == Meta::File { quote!(File) } else { quote!(Message(#part)) };
            Ok((quote!(__k::Origin::#origin), Some(meta)))
        }
        _ => Err(arg.unknown("key", ["name", "meta"])),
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
            let names = fields.iter().map(|field| &field.ident);
            let read = quote!(#[allow(dead_code)] fn __read(record: &#ident) { let _ = (#(&record.#names,)*); });
            let as_value = record_as_value(ident, fields);
            (list, quote!(#asserts #read #as_value))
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

/// Lets a `#[function]` take and return the record. The bounds are judged only where one does.
fn record_as_value(record: &Ident, fields: &Fields) -> TokenStream {
    let names: Vec<_> = fields.iter().map(|field| &field.ident).collect();
    let types: Vec<_> = fields.iter().map(|field| &field.ty).collect();
    let positions = 0..fields.len();
    let locals: Vec<_> = positions.clone().map(|at| format_ident!("__field_{at}")).collect();
    quote! {
        impl<'a> __k::FunctionArgument<'a> for #record where #(#types: __k::FunctionArgument<'a>,)* {
            const TYPE: __k::Type = <Self as __k::ColumnType>::TYPE;

            fn reader(__values: &'a dyn __k::Array) -> impl Fn(usize) -> ::core::option::Option<Self> {
                #(let #locals = <#types as __k::FunctionArgument<'a>>::reader(__k::record_field(__values, #positions));)*
                move |__row| {
                    __values.is_valid(__row).then_some(())?;
                    ::core::option::Option::Some(Self { #(#names: #locals(__row)?,)* })
                }
            }
        }

        impl __k::FunctionResult for #record where #(for<'a> #types: __k::FunctionResult,)* {
            const TYPE: __k::Type = <Self as __k::ColumnType>::TYPE;

            fn column(__records: impl Iterator<Item = ::core::option::Option<Self>>) -> ::kindling::Result<__k::ArrayRef> {
                let mut __is_valid = ::std::vec::Vec::new();
                #(let mut #locals = ::std::vec::Vec::new();)*
                for __record in __records {
                    __is_valid.push(__record.is_some());
                    match __record {
                        ::core::option::Option::Some(__record) => { #(#locals.push(::core::option::Option::Some(__record.#names));)* }
                        ::core::option::Option::None => { #(#locals.push(::core::option::Option::None);)* }
                    }
                }
                let __fields = ::std::vec![#(<#types as __k::FunctionResult>::column(#locals.into_iter())?),*];
                __k::record_column(<Self as __k::ColumnType>::TYPE, __fields, __is_valid)
            }
        }
    }
}
