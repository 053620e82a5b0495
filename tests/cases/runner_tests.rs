//! Cases that are wrong on purpose. A runner that let them pass would make every other case worthless.

use libtest_mimic::Trial;

/// Five lines that come before each wrong step.
const PRELUDE: &str = "# A wrong case.
file settings.yaml
  kindling:
    pipes: { make: { output: out.t, sql: 'select unnest([1, 2]) as n' } }

";

/// The name, the steps and a part of the error of each wrong case.
const WRONG_CASES: &[(&str, &str, &str)] = &[
    ("an_unknown_step", "qeury select 1 => 1", "wrong.case:6: unknown step `qeury`"),
    ("no_assertion", "ok run", "wrong.case:1: this case asserts nothing"),
    ("no_expectation", "query select 1", "wrong.case:6: `query` needs what is expected"),
    ("a_path_outside", "file ../x\nversion out/t => 0", "not a path within the case's folder"),
    ("other_rows", "query select 1 => 2", "wrong.case:6: query select 1\nexpected:\n  2\nfound:\n  1\n"),
    ("another_order", "query-ordered\n  values (1),\n  (2)\n  ----\n  2\n  1", "found:\n  1\n  2\n"),
    ("an_empty_string_for_a_null", "query select '', null => -,-", "found:\n  ,-\n"),
    ("a_query_that_does_not_fail", "query-fails select 1 => 1", "expected an error"),
    ("other_words", "query-fails select nothing => nothing | else where", "to contain:\n  else where\nfound:"),
    ("another_exit_status", "fails run => make", "expected exit status 1, found 0"),
    ("a_missing_stored_row", "ok run\nstored out/t n => 1", "wrong.case:7: stored out/t n\nexpected:\n  1\nfound:"),
];

pub fn trials() -> impl Iterator<Item = Trial> {
    WRONG_CASES.iter().map(|&(name, steps, expected)| {
        Trial::test(format!("runner::reports_{name}"), move || {
            match crate::run_case("wrong.case", &format!("{PRELUDE}{steps}")) {
                Ok(()) => Err("the wrong case passed".into()),
                Err(error) if error.to_string().contains(expected) => Ok(()),
                Err(error) => Err(format!("`{expected}` is not in: {error}").into()),
            }
        })
    })
}
