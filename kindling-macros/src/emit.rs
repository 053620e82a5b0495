//! Turns checked values back into the code that builds them, and emits wiring checks.
//!
//! Generated code sits in a block that imports `kindling::__private` as `__k`, and reaches
//! the runtime's registry as `__registry`.

use std::collections::BTreeMap;
use std::time::Duration;

use kindling_core::entity::{OnDrift, SinkKind};
use kindling_core::export::ExportFormat;
use kindling_core::id::struct_name;
use kindling_core::pipe::{Builtin, DeleteMissing, Incrementality, OnChange, Target};
use kindling_core::schema::{AcceptedTypes, Family, Meta};
use kindling_core::source::{Format, OnMalformed};
use kindling_core::stream::Trigger;
use kindling_core::validation::{At, OnFail, Tolerance};
use kindling_core::write::Write;
use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{Error, Ident, Path, Result};

use crate::args::{self, Name};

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
emit_variants!(
    At,
    ExportFormat,
    Family,
    Format,
    Incrementality,
    Meta,
    OnChange,
    OnDrift,
    OnFail,
    OnMalformed,
    SinkKind,
    Write
);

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
        let seconds = self.as_secs();
        let nanos = self.subsec_nanos();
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
        let a = self.0.emit();
        let b = self.1.emit();
        quote!((#a, #b))
    }
}

impl Emit for BTreeMap<String, String> {
    fn emit(&self) -> TokenStream {
        let pairs = self.iter().map(|pair| pair.emit());
        quote!(::std::collections::BTreeMap::from([#(#pairs),*]))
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

impl Emit for DeleteMissing {
    fn emit(&self) -> TokenStream {
        let max = self.max.emit();
        quote!(__k::DeleteMissing { max: #max })
    }
}

impl Emit for Trigger {
    fn emit(&self) -> TokenStream {
        let variant = match self {
            Self::Every(interval) => {
                let interval = interval.emit();
                quote!(Every(#interval))
            }
            // `Trigger` is non-exhaustive, so its variants cannot be listed outside its crate.
            unit => format_ident!("{}", format!("{unit:?}")).into_token_stream(),
        };
        quote!(__k::Trigger::#variant)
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

impl Emit for AcceptedTypes {
    fn emit(&self) -> TokenStream {
        let families = self.families.iter().map(Family::emit);
        let reason = self.reason;
        quote!(__k::AcceptedTypes { families: &[#(#families),*], reason: #reason })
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

    /// Whether both are written alike.
    pub fn is(&self, other: &Self) -> bool {
        args::path_text(&self.path) == args::path_text(&other.path)
    }

    /// The expression for its `EntityDescriptor`.
    pub fn descriptor(&self) -> TokenStream {
        let path = &self.path;
        quote_spanned!(self.span=> &<#path as __k::Declared>::DESCRIPTOR)
    }

    /// The expression that registers it and gives its id.
    pub fn id(&self) -> TokenStream {
        let path = &self.path;
        let registry = registry();
        quote_spanned!(self.span=> <#path as __k::Declared>::register(#registry))
    }

    /// The expression for its `NodeRef`. It compiles only if the entity has a producer.
    pub fn node(&self) -> TokenStream {
        let path = &self.path;
        quote_spanned!(self.span=> {
            type __Read = #path;
            <<#path as __k::Declared>::By as __k::OnePipeProduces<__Read>>::NODE
        })
    }

    /// The `impl` which says that a pipe produces it, with the `NodeRef` `node`.
    pub fn produced(&self, node: TokenStream) -> TokenStream {
        let path = &self.path;
        quote_spanned! {self.span=>
            type __Written = #path;
            impl __k::OnePipeProduces<__Written> for __k::Piped {
                const NODE: __k::wiring::NodeRef = #node;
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

/// Fails the build unless `entity` has `column`, with one of the `accepted` types.
pub fn assert_column(entity: &EntityRef, column: &Name, accepted: AcceptedTypes) -> TokenStream {
    let descriptor = entity.descriptor();
    let name = &column.text;
    let accepted = accepted.emit();
    assert(column.span, quote!(column(#descriptor, #name, #accepted)))
}

/// Fails the build unless `column` is among the inferred ones of the `ColumnList` `columns`, if there is one.
pub fn assert_inferred(columns: Option<TokenStream>, column: &Name) -> Option<TokenStream> {
    let name = &column.text;
    columns.map(|columns| assert(column.span, quote!(inferred_column(#columns, #name))))
}

/// The expression for a list of `Requirement`s. Each is a column, and what completes "which … of the entity".
pub fn requirements(required: &[(String, String)]) -> TokenStream {
    let required = required.iter().map(|(column, why)| quote!(__k::wiring::Requirement(#column, #why)));
    quote!(&[#(#required),*])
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
            __k::Registration { module: ::core::module_path!(), file: ::core::file!(), register: __register }
        }
    }
}
