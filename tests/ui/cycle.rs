use kindling::prelude::*;

#[entity(id = "out.a")]
struct OutA;

#[pipe(output = OutA)]
fn first(out_b: DataFrame) -> DataFrame {
    out_b
}

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)] //~
fn second(out_a: DataFrame) -> DataFrame {
    out_a
}

#[entity(id = "out.c")]
struct OutC;

#[pipe(output = OutC)]
fn own(out_c: DataFrame) -> DataFrame { //~
    out_c
}

fn main() {}
