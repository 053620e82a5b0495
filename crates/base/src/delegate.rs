//! Implements a method of an `#[async_trait]` without an `async` block.
//!
//! Under that attribute's lifetime bounds, rustc cannot cache the proof that a plan is `Send`, and each
//! block that holds a frame or a session costs it eight seconds.

/// Writes the signature that `#[async_trait]` would, with the lifetime of each reference named, and hands
/// the call to an inherent method that returns a `BoxFuture`.
#[macro_export]
macro_rules! delegate_async {
    ($name:ident<$($life:lifetime),*>($($arg:ident: $type:ty),*) -> $output:ty => $inherent:ident) => {
        fn $name<'own, $($life,)* 'future>(&'own self, $($arg: $type),*) -> futures::future::BoxFuture<'future, $output>
        where
            'own: 'future,
            $($life: 'future,)*
            Self: 'future,
        {
            self.$inherent($($arg),*)
        }
    };
}
