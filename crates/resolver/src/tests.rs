//! The messages of mistakes. That no valid query is refused is tested against the engine, in `crates/sql`.

use kindling_core::sql::parse_statements;
use kindling_core::wiring::ColumnList;
use sqlparser::ast::Statement;

use crate::{Relation, resolve};

/// The names of the result, `?` if they are open, or else the mistake. `frame` is a table of which nothing is known.
fn outcome(sql: &str) -> String {
    let list = |entity, names: &[&'static str]| {
        let mut list = ColumnList::new(entity);
        names.iter().for_each(|name| assert!(list.add(name)));
        list
    };
    let orders = list("raw.orders", &["id", "customer_id", "amount", "address"]);
    let mut customers = list("silver.customers", &["id", "name"]);
    customers.inferred_by = Some("clean");
    let tables =
        [("orders", Relation::input(0)), ("customers", Relation::input(1)), ("frame", Relation::unknown_frame())];
    let [Statement::Query(query)] = &parse_statements(sql).unwrap()[..] else { panic!("{sql} is no query") };
    let resolved = resolve(query, tables.map(|(name, relation)| (name.to_owned(), relation)).into());
    match resolved.program.run("the SQL", resolved.result, &[&orders, &customers]) {
        Ok(names) => names.map_or("?".into(), |names| names.join(" ")),
        Err(mistake) => mistake,
    }
}

#[track_caller]
fn check(sql: &str, expected: &str) {
    let found = outcome(sql);
    assert!(found == expected || (expected.contains('`') && found.starts_with(expected)), "{sql}\n{found}");
}

#[test]
fn an_unknown_name_is_given_with_its_line_and_the_nearest() {
    check("select id,\n amont from orders", "unknown column `amont` on line 2 of the SQL; did you mean `amount`?");
    check(
        "select o.total from orders o",
        "unknown column `o.total` on line 1 of the SQL; choose from `id`, `customer_id`",
    );
    check(
        "select nme from customers",
        "unknown column `nme` on line 1 of the SQL; did you mean `name`? (the pipe `clean`",
    );
    check("select p.id from orders o", "unknown table `p` on line 1 of the SQL; did you mean `o`?");
    check("select 1 from raw.sales", "unknown table `raw.sales` on line 1 of the SQL; to read an input, put the name");
    check("select transform(address, x -> upper(x)) as loud from orders", "loud");
    check("select orders.* from orders o", "unknown table `orders` on line 1");
    check(
        "with paid as (select id from orders) from pad",
        "unknown table `pad` on line 1 of the SQL; did you mean `paid`?",
    );
    check("with paid as (select id from orders) select amount from paid", "unknown column `amount`");
    check("select 1 from orders join customers using (name)", "unknown column `name`");
    check("select * exclude (amont) from orders", "unknown column `amont`");
    check("select amount from (select * exclude (amount) from orders)", "unknown column `amount`");
    check("select name from orders left semi join customers on true", "unknown column `name`");
    check("select 1 from orders where exists (select 1 from customers where nam = 'a')", "unknown column `nam`");
}

#[test]
fn an_ambiguous_name_is_given_with_its_tables() {
    check("select id from orders o, customers c", "`id` on line 1 of the SQL is ambiguous; write `o.id` or `c.id`");
    check("select id from orders join customers using (id)", "id");
    check("select o.id from orders o, customers c order by id", "id");
}

#[test]
fn a_column_must_be_grouped_or_aggregated() {
    let ungrouped = "`amount` on line 1 of the SQL is neither grouped nor aggregated";
    check("select amount, count(*) from orders", ungrouped);
    check("select customer_id, amount + 1 from orders group by 1", ungrouped);
    check("select abs(amount) as amount from orders group by id", ungrouped);
    check("select amount from orders group by round(amount)", ungrouped);
    check("select id from orders group by id having amount > 1", ungrouped);
    check("select c.id from orders o, customers c group by o.id", "`id` on line 1 of the SQL is neither");
    check(
        "select * from orders group by id",
        "the `*` on line 1 of the SQL stands for `customer_id`, which is neither",
    );
    check("select round(amount) as r, summ(id) as s, sum(id) over () as w from orders group by r, id", "r s w");
    check("select id, \"{total}\" as total from orders group by \"{key}\"", "id total");
}

#[test]
fn both_sides_of_a_union_are_as_wide() {
    let narrow =
        "the `union` on line 2 of the SQL needs as many columns on both sides, and has 4 before it and 2 after";
    check("select * from orders union all\nselect * from customers", narrow);
    check("select id from orders except select id, name from customers", "the `except` on line 1");
    check("select id, amount from orders union select * from frame", "id amount");
    check("select id from orders union by name select * from customers", "id name");
}

#[test]
fn what_cannot_be_known_passes() {
    check("select anything, f.more from frame f, orders", "anything more");
    check("select * from frame", "?");
    check("select _valid_from, o._other, address.city as city from orders o", "_valid_from _other city");
    check("select datediff(day, amount, amount) as days from orders", "days");
    check("select id from orders, frame where orders.amont > 0", "unknown column `orders.amont`");
}
