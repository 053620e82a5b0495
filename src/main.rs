//! The `kindling` program: the usual command line, for the pipes of a `settings.yaml`.

kindling::main!();
