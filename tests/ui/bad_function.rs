use kindling::prelude::*;

#[function]
fn unsigned(count: u64) -> i64 { //~
    count as i64
}

#[function]
async fn waits(text: &str) -> String { //~
    text.into()
}

#[function]
fn median(text: &str) -> String { //~
    text.into()
}

#[function]
fn length(text: &str) -> usize { //~
    text.len()
}

#[function(stable)] //~
fn same(number: i64) -> i64 {
    number
}

fn main() {}
