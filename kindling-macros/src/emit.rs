//! Turns checked values back into the code that builds them, and emits wiring checks.
//!
//! Generated code sits in a block that imports `kindling::__private` as `__k`, and reaches
//! the runtime's registry as `__registry`.

use std::collections::BTreeMap;
use std::time::Duration;

use kindling_core::entity::{OnDrift, SinkKind};
use kindling_core::id::struct_name;
use kindling_core::pipe::{Builtin, OnChange, Target, Write};
use kindling_core::rule::{Bound, Literal};
use kindling_core::schema::{Family, Meta, Need};
use kindling_core::source::{Format, OnMalformed};
use kindling_core::stream::Trigger;
use kindling_core::validation::{At, OnFail, Tolerance};
use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::{Error, Ident, Path, Result};

use crate::args::Name;

/// A value that can write the expression for itself.
pub trait Emit {
    fn emit(&self) -> TokenStream;
}

/// The fields `name: value,` of a struct expression, from variables or from the fields of a value.
macro_rules! fields {
    ($($name:ident),*) => {{
        $(let $name = $crate::emit::Emit::emit(&$name);)*
        let names = [$(quote::format_ident!(stringify!($name))),*];
        let values = [$($name),*];
        names.iter().zip(values).map(|(name, value)| quote::quote!(#name: #value,)).collect::<proc_macro2::TokenStream>()
    }};
    ($from:ident . { $($name:ident),* }) => {{
        $(let $name = &$from.$name;)*
        $crate::emit::fields!($($name),*)
    }};
}
pub(crate) use fields;

macro_rules! emit_literals {
    ($($ty:ty),*) => {$(
        impl Emit for $ty {
            fn emit(&self) -> TokenStream {
                quote!(#self)
            }
        }
    )*};
}
emit_literals!(bool, i32, u32, u64, f64, TokenStream);

macro_rules! emit_variants {
    ($($ty:ident),*) => {$(
        impl Emit for $ty {
            fn emit(&self) -> TokenStream {
                let variant = format_ident!("{}", format!("{self:?}"));
                quote!(__k::$ty::#variant)
            }
        }
    )*};
}
emit_variants!(At, Family, Format, Meta, OnChange, OnDrift, OnFail, OnMalformed, SinkKind, Write);

impl<T: Emit> Emit for &T {
    fn emit(&self) -> TokenStream {
        T::emit(self)
    }
}

impl Emit for String {
    fn emit(&self) -> TokenStream {
        quote!(__k::String::from(#self))
    }
}

impl Emit for Name {
    fn emit(&self) -> TokenStream {
        self.text.emit()
    }
}

impl Emit for Duration {
    fn emit(&self) -> TokenStream {
        let (seconds, nanos) = (self.as_secs(), self.subsec_nanos());
        quote!(::core::time::Duration::new(#seconds, #nanos))
    }
}

impl<T: Emit> Emit for Option<T> {
    fn emit(&self) -> TokenStream {
        match self.as_ref().map(T::emit) {
            Some(value) => quote!(::core::option::Option::Some(#value)),
            None => quote!(::core::option::Option::None),
        }
    }
}

impl<T: Emit> Emit for Vec<T> {
    fn emit(&self) -> TokenStream {
        let items = self.iter().map(T::emit);
        quote!(::std::vec![#(#items),*])
    }
}

impl<A: Emit, B: Emit> Emit for (A, B) {
    fn emit(&self) -> TokenStream {
        let (a, b) = (self.0.emit(), self.1.emit());
        quote!((#a, #b))
    }
}

impl Emit for BTreeMap<String, String> {
    fn emit(&self) -> TokenStream {
        let pairs = self.iter().map(|pair| pair.emit());
        quote!(::std::collections::BTreeMap::from([#(#pairs),*]))
    }
}

impl Emit for Literal {
    fn emit(&self) -> TokenStream {
        match self {
            Self::Bool(value) => quote!(__k::Literal::Bool(#value)),
            Self::Number(digits) => quote!(__k::Literal::Number(__k::String::from(#digits))),
            Self::Text(text) => quote!(__k::Literal::Text(__k::String::from(#text))),
        }
    }
}

impl Emit for Bound {
    fn emit(&self) -> TokenStream {
        let fields = fields!(self.{value, strict});
        quote!(__k::Bound { #fields })
    }
}

impl Emit for Tolerance {
    fn emit(&self) -> TokenStream {
        match self {
            Self::Rows(rows) => quote!(__k::Tolerance::Rows(#rows)),
            Self::PerBillion(share) => quote!(__k::Tolerance::PerBillion(#share)),
        }
    }
}

impl Emit for Trigger {
    fn emit(&self) -> TokenStream {
        let (variant, interval) = match self {
            Self::Every(interval) => ("Every".into(), Some(interval.emit())),
            other => (format!("{other:?}"), None),
        };
        let (variant, interval) = (format_ident!("{variant}"), interval.map(|interval| quote!((#interval))));
        quote!(__k::Trigger::#variant #interval)
    }
}

impl Emit for Target {
    fn emit(&self) -> TokenStream {
        match self {
            Self::Input(name) => quote!(__k::Target::Input(__k::String::from(#name))),
            Self::Output => quote!(__k::Target::Output),
        }
    }
}

impl Emit for Need {
    fn emit(&self) -> TokenStream {
        let (families, but) = (self.families.iter().map(Family::emit), self.but);
        quote!(__k::Need { families: &[#(#families),*], but: #but })
    }
}

impl Emit for Builtin {
    fn emit(&self) -> TokenStream {
        match self {
            Self::Quality { fail_below } => {
                let fields = fields!(fail_below);
                quote!(__k::Builtin::Quality { #fields })
            }
            Self::AddColumns(columns) => {
                let columns = columns.emit();
                quote!(__k::Builtin::AddColumns(#columns))
            }
            Self::Lineage { layer, version } => {
                let fields = fields!(layer, version);
                quote!(__k::Builtin::Lineage { #fields })
            }
            Self::Audit => quote!(__k::Builtin::Audit),
        }
    }
}

/// An entity that an attribute or a parameter names.
///
/// It is never named as a generic argument or inside an `impl`, but through an alias there. Then,
/// if it is unknown or no entity, rustc's errors are all the same, and it shows one.
#[derive(Clone)]
pub struct EntityRef {
    /// The struct's own name, without its module.
    pub name: String,
    pub span: Span,
    /// The path as the user wrote it.
    pub path: Path,
}

impl EntityRef {
    pub fn from_path(path: &Path) -> Self {
        let last = path.segments.last().map(|last| &last.ident);
        Self {
            name: last.map(Ident::to_string).unwrap_or_default(),
            span: last.map_or_else(Span::call_site, Ident::span),
            path: path.clone(),
        }
    }

    /// The entity that goes by the parameter name `name`.
    pub fn from_parameter(name: &Name) -> Result<Self> {
        let mut ident: Ident = syn::parse_str(&struct_name(&name.text)).map_err(|_| {
            Error::new(name.span, format!("`{}` names no entity; `raw_orders` would name `RawOrders`", name.text))
        })?;
        ident.set_span(name.span);
        Ok(Self::from_path(&ident.into()))
    }

    /// Its constant description.
    pub fn shape(&self) -> TokenStream {
        let path = &self.path;
        quote_spanned!(self.span=> &<#path as __k::Declared>::SHAPE)
    }

    /// Registers it, and gives its id.
    pub fn id(&self) -> TokenStream {
        let (path, registry) = (&self.path, registry());
        quote_spanned!(self.span=> <#path as __k::Declared>::register(#registry))
    }

    /// How far it is from the sources. Naming this demands a producer, and a cycle of pipes
    /// becomes a cycle of constants.
    pub fn depth(&self) -> TokenStream {
        let path = &self.path;
        quote_spanned!(self.span=> {
            type __Read = #path;
            <<#path as __k::Declared>::By as __k::OnePipeProduces<__Read>>::DEPTH
        })
    }

    /// Says that a pipe produces it, at `depth`.
    pub fn produced(&self, depth: TokenStream) -> TokenStream {
        let path = &self.path;
        quote_spanned! {self.span=>
            type __Written = #path;
            impl __k::OnePipeProduces<__Written> for __k::Piped {
                const DEPTH: usize = #depth;
            }
        }
    }
}

/// The variable that holds the registry. Its span is fixed, so that it resolves from
/// inside tokens that carry the user's span.
pub fn registry() -> Ident {
    Ident::new("__registry", Span::call_site())
}

/// Fails the build at `span` if the `wiring` function `call` finds a mistake.
pub fn assert(span: Span, call: TokenStream) -> TokenStream {
    quote_spanned! {span=>
        const _: () = if let ::core::option::Option::Some(mistake) = __k::wiring::#call {
            ::core::panic!("{}", mistake.text())
        };
    }
}

/// Fails the build unless `entity` has `column`, with a type that `need` accepts.
pub fn assert_column(entity: &EntityRef, column: &Name, need: Need) -> TokenStream {
    let (shape, name, need) = (entity.shape(), &column.text, need.emit());
    assert(column.span, quote!(column(#shape, #name, #need)))
}

/// Wraps generated items so that they add no name to the user's module.
pub fn hidden(items: TokenStream) -> TokenStream {
    quote! {
        #[allow(clippy::all, clippy::pedantic, unused_qualifications)]
        const _: () = {
            use ::kindling::__private as __k;
            #items
        };
    }
}

/// Has `body` called with the registry when the pipeline is discovered.
pub fn submit(body: TokenStream) -> TokenStream {
    let registry = registry();
    quote! {
        fn __register(#registry: &mut __k::Registry) {
            #body
        }
        __k::inventory::submit! {
            __k::Registration { module: ::core::module_path!(), register: __register }
        }
    }
}
