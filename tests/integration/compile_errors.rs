//! Miswiring does not compile, and each mistake gives one error.

use std::path::Path;
use std::process::Command;

use crate::support::{checkout, files};

/// What rustc says of a case, without its summary and without what it quotes of Kindling's own source.
///
/// It is given the library that cargo has just built. trybuild would check all of DataFusion again, in a folder of its own.
fn errors(case: &Path) -> String {
    let (tests, out) = (std::env::current_exe().unwrap(), tempfile::tempdir().unwrap());
    let built = tests.parent().unwrap();
    let is_library = |name: &String| name.starts_with("libkindling-") && name.ends_with(".rlib");
    let libraries = files(built).into_iter().filter(is_library).map(|name| built.join(name));
    let library = libraries.max_by_key(|path| path.metadata().unwrap().modified().unwrap()).unwrap();
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc.args(["--edition=2024", "--emit=metadata", "--allow=dead_code", "--diagnostic-width=200", "--color=never"]);
    rustc.arg(format!("--extern=kindling={}", library.display())).arg(format!("-Ldependency={}", built.display()));
    let said = rustc.arg("--out-dir").arg(out.path()).arg(case).current_dir(checkout()).output().unwrap().stderr;

    let (said, mut is_quoting) = (String::from_utf8(said).unwrap(), false);
    let lines = said.lines().take_while(|line| !line.starts_with("error: aborting")).filter(|line| {
        if line.trim_start().starts_with("--> ") {
            is_quoting = !line.contains("tests/ui");
        }
        is_quoting &= line.starts_with(|c: char| c == ' ' || c == '.' || c.is_ascii_digit())
            && !line.trim_start().starts_with('=');
        !is_quoting
    });
    lines.collect::<Vec<_>>().join("\n").trim_end().to_owned() + "\n"
}

/// `UPDATE_ERRORS=1` writes the expected messages again.
#[test]
fn each_mistake_gives_its_message() {
    let cases = files(&checkout().join("tests/ui"));
    for case in cases.iter().filter(|name| name.ends_with(".rs")).map(|name| Path::new("tests/ui").join(name)) {
        let (found, file) = (errors(&case), checkout().join(&case).with_extension("stderr"));
        if std::env::var_os("UPDATE_ERRORS").is_some() {
            std::fs::write(&file, &found).unwrap();
        }
        let expected = std::fs::read_to_string(&file).unwrap();
        assert!(found.split_whitespace().eq(expected.split_whitespace()), "{} differs from:\n{found}", file.display());
    }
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
