use kindling::prelude::*;

#[entity(id = "out.a")]
struct OutA;

#[entity(id = "out.b")]
struct OutB;

#[pipe(output = OutB)]
fn second(out_a: DataFrame) -> DataFrame { //~
    out_a
}

fn main() {}
