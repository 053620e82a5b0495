//! `#[function]`.

use kindling_core::wiring::hash;
use kindling_resolver::{Kind, is_built_in};
use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::visit_mut::VisitMut;
use syn::{Error, FnArg, GenericParam, ItemFn, Lifetime, Result, ReturnType, Type};

use crate::{args, emit, sql};

pub fn expand(args: TokenStream, tokens: TokenStream) -> TokenStream {
    let Ok(item) = syn::parse2::<ItemFn>(tokens.clone()) else {
        // The compiler has its own, better, error for a half-typed item.
        let error = syn::parse2::<syn::Item>(tokens.clone())
            .ok()
            .map(|_| quote!(::core::compile_error!("#[function] goes on a function");));
        return quote!(#tokens #error);
    };
    let name = item.sig.ident.unraw().to_string().to_ascii_lowercase();
    sql::note_function(&name);
    let defined = sql::define_function(&name);
    let function = &item.sig.ident;
    let registered = register(&name, args, &item).unwrap_or_else(|error| {
        let error = error.into_compile_error();
        let used = item.sig.generics.type_params().next().is_none().then(|| quote!(let _ = #function;));
        quote!(#error #used)
    });
    let registered = emit::hidden(registered);
    quote!(#item #defined #registered)
}

fn register(name: &str, args: TokenStream, item: &ItemFn) -> Result<TokenStream> {
    let mut is_volatile = false;
    for (key, arg) in args::keyed(&args::parse(args)?)? {
        is_volatile = if key == "volatile" { arg.flag()? } else { return Err(arg.unknown("key", ["volatile"])) };
    }
    let signature = &item.sig;
    let function = &signature.ident;
    if [Kind::Aggregate, Kind::Window, Kind::Table].into_iter().any(|kind| is_built_in(kind, name)) {
        return Err(Error::new(
            function.span(),
            format!("SQL has a function `{name}` over many rows; give this one another name"),
        ));
    }
    if let Some(word) = &signature.asyncness {
        return Err(Error::new_spanned(word, "a #[function] is called for each row, and cannot be `async`"));
    }
    if let Some(generic) = signature.generics.params.iter().find(|param| !matches!(param, GenericParam::Lifetime(_))) {
        return Err(Error::new_spanned(generic, "a #[function] cannot be generic; give its parameters field types"));
    }
    let ReturnType::Type(_, returned) = &signature.output else {
        return Err(Error::new(function.span(), "a #[function] returns a value; add a type such as `-> String`"));
    };

    let [columns, rows, row] = ["__columns", "__rows", "__row"].map(|name| format_ident!("{name}"));
    let mut parameters = Vec::new();
    let mut readers = Vec::new();
    let mut dense_readers = Vec::new();
    let mut values = Vec::new();
    for (at, parameter) in signature.inputs.iter().enumerate() {
        let FnArg::Typed(parameter) = parameter else {
            return Err(Error::new_spanned(parameter, "a #[function] is a free function; remove `self`"));
        };
        let ty = without_lifetimes(&parameter.ty);
        // With one span for every use, a wrong type gives one error.
        let span = parameter.ty.span();
        let ty = quote_spanned!(span=> <#ty as __k::FunctionArgument>);
        let name = parameter.pat.to_token_stream().to_string();
        let reader = format_ident!("__read_{at}");
        parameters.push(quote!((#name, #ty::TYPE)));
        readers.push(quote_spanned!(span=> let #reader = #ty::reader(&*#columns[#at]);));
        dense_readers.push(quote_spanned!(span=> let #reader = #ty::dense_reader(&*#columns[#at], #rows);));
        values.push(quote_spanned!(span=> #reader(#row)?));
    }
    let ty = without_lifetimes(returned);
    let returned = quote_spanned!(returned.span()=> <#ty as __k::FunctionResult>);
    let call =
        quote!(#returned::column((0..#rows).map(move |#row| ::core::option::Option::Some(#function(#(#values),*)))));
    let code = quote!(#signature).to_string() + &item.block.to_token_stream().to_string();
    let digest = hash(&code);
    Ok(quote! {
        __k::inventory::submit! {
            __k::FunctionDefinition {
                name: #name,
                module: ::core::module_path!(),
                digest: #digest,
                is_volatile: #is_volatile,
                parameters: &[#(#parameters),*],
                returns: #returned::TYPE,
                call: |#columns, #rows| {
                    if __k::has_no_nulls(#columns) {
                        #(#dense_readers)*
                        return #call;
                    }
                    #(#readers)*
                    #call
                },
            }
        }
    })
}

/// `ty` as code outside the function can name it.
fn without_lifetimes(ty: &Type) -> Type {
    struct Elider;

    impl VisitMut for Elider {
        fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
            *lifetime = Lifetime::new("'_", lifetime.span());
        }
    }

    let mut ty = ty.clone();
    Elider.visit_type_mut(&mut ty);
    ty
}
