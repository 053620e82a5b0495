//! Miswiring does not compile, and each mistake gives one error.

use crate::support::{checkout, files};

#[test]
fn each_mistake_gives_its_message() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}

/// Each case marks its guilty lines with `//~`, and no other line may have an error.
#[test]
fn each_mistake_gives_one_error_on_its_own_line() {
    let folder = checkout().join("tests/ui");
    for name in files(&folder).iter().filter(|name| name.ends_with(".rs")) {
        let read = |extension| std::fs::read_to_string(folder.join(name).with_extension(extension)).unwrap();
        let guilty: Vec<usize> =
            read("rs").lines().enumerate().filter(|(_, line)| line.ends_with("//~")).map(|(at, _)| at + 1).collect();
        let line_of = |error: &str| {
            error.split_once(&format!("{name}:")).and_then(|(_, place)| place.split(':').next()?.parse().ok())
        };
        let mut blamed: Vec<usize> =
            format!("\n{}", read("stderr")).split("\nerror").skip(1).map(|error| line_of(error).unwrap_or(0)).collect();
        blamed.sort();
        assert_eq!(blamed, guilty, "{name}");
    }
}
