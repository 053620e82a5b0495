//! Each query is run over `a`, `b` and the lists of `l`. The expected rows are sorted as text.

use crate::testing::{check_error, check_joins};

const TABLES: &str = "with a(id, k, x) as (values (1, 1, 10), (2, 1, 20), (3, 2, 30), (4, 3, null), (5, null, 40)),
    b(k, y) as (values (1, 10), (1, 10), (1, 30), (2, null)),
    l(id, items) as (values (1, [5, 6]), (2, []), (3, null), (4, [null]))";

#[track_caller]
fn check(query: &str, expected: &str) {
    check_joins(&format!("{TABLES} {query}"), expected);
}

#[track_caller]
fn check_refused(query: &str, words: &str) {
    check_error(&format!("{TABLES} {query}"), words);
}

#[test]
fn set_operations_count_copies() {
    check("select k from a except all select k from b where y = 30", "1 | 2 | 3 | null");
    check("select k from b except all select k from a", "1");
    check("select k from b intersect all select k from a", "1 | 1 | 2");
    check("select k, y from b intersect all select k, y from b where k = 2 or y = 10", "1,10 | 1,10 | 2,null");
    check("select y from b except all select 10.0", "10 | 30 | null");
    check("select 1 as p, 1 as q from a except all select 1, 1 from b", "1,1");
    check("select k from b except all select 1 except all select 1", "1 | 2");
    check("select k from b except all select k from a intersect all select 1", "1 | 1 | 2");
    check("select 1 union all select 1 intersect all select 1 except all select 1", "1");
    check("(select k from b order by k limit 2) intersect all (select k from b)", "1 | 1");
    check("select k from b except select 2", "1");
    check("select k from a minus select k from b", "3 | null");
}

#[test]
fn pivot_makes_a_column_of_each_value() {
    check("select * from b pivot (sum(y) for k in (1, 2, 3))", "50,null,null");
    check(
        "select * from (select k, x from a) pivot (count(*) for x in (10, 20, null))",
        "1,1,1,0 | 2,0,0,0 | 3,0,0,1 | null,0,0,0",
    );
    check(
        "select p.one_total, one_n, \"2_n\" from b pivot (sum(y) as total, count(*) as n for k in (1 as one, 2)) p",
        "50,3,1",
    );
    check("select \"1_10\" from a pivot (max(id) for (k, x) in ((1, 10), (1, 20)))", "1");
    check(
        "select low from (select id, case when x < 25 then 'low' end as size from a) pivot (sum(id)
         for size in ('low'))",
        "3",
    );
    check("select * from b pivot (sum(y) for k in (1, 2) default on null (0))", "50,0");
}

#[test]
fn unpivot_makes_a_row_of_each_column() {
    check("select * from a unpivot (v for name in (k, x)) where id > 2", "3,k,2 | 3,x,30 | 4,k,3 | 5,x,40");
    check(
        "select u.name, v from a unpivot include nulls (v for name in (k as 'Key', x)) u where id = 4",
        "Key,3 | x,null",
    );
    check(
        "select * from (select 1 as p, 'a' as q, 2 as r, 'b' as s) unpivot ((n, w) for name in ((p, q), (r, s)))",
        "p_q,1,a | r_s,2,b",
    );
    check("select name, v from (select 1 as p, 2.5 as q) unpivot (v for name in (p, q)) where v > 2", "q,2.5");
}

#[test]
fn lists_are_unnested_beside_their_rows() {
    check("select id, v from l cross join unnest(items) as u(v)", "1,5 | 1,6 | 4,null");
    check("select * from l, unnest(l.items) u(v) where v > 5", "1,[5, 6],6");
    check("select id, u from l, unnest(items) u", "1,5 | 1,6 | 4,null");
    check("select id, v from l left join unnest(items) u(v) on true", "1,5 | 1,6 | 2,null | 3,null | 4,null");
    check("select id, v from l left join unnest(items) u(v) on v > 5", "1,6 | 2,null | 3,null | 4,null");
    check(
        "select id, v, place from l left join unnest(items) with ordinality u(v, place) on true",
        "1,5,1 | 1,6,2 | 2,null,null | 3,null,null | 4,null,1",
    );
    check("select * from unnest(['p', 'q']) with ordinality", "p,1 | q,2");
    check(
        "select id, v, w from l, unnest(items) u(v), lateral unnest([v, id]) z(w)",
        "1,5,1 | 1,5,5 | 1,6,1 | 1,6,6 | 4,null,4 | 4,null,null",
    );
    check("select id, v from l, lateral (select unnest(items) as v) u", "1,5 | 1,6 | 4,null");
    check("select id, (select sum(v) from unnest(items) u(v)) from l", "1,11 | 2,null | 3,null | 4,null");
    check("select unnest(items) as items, id + 1 as id from l", "5,2 | 6,2 | null,5");
    check("select l.id * 2 as id, unnest(items) from l order by id limit 2", "2,5 | 2,6");
    check("select id from l where 6 in (select unnest(items))", "1");
    check("select id from l where exists (select 1 from unnest(items) u(v) where v = 5)", "1");
    check("select v, w from l, unnest(items, [id]) u(v, w) where id = 1", "5,1 | 6,null");
}

#[test]
fn spark_explodes_lists_and_maps() {
    check("select id, v from l lateral view explode(items) u as v order by id", "1,5 | 1,6 | 4,null");
    check("select id, u.col from l lateral view outer explode(items) u where id > 1", "2,null | 3,null | 4,null");
    check("select p, v from l lateral view posexplode(items) u as p, v where id = 1", "0,5 | 1,6");
    check("select key, value from l lateral view explode(map(['p'], [id])) u where id = 1", "p,1");
    check("select id, explode(items) as v from l", "1,5 | 1,6 | 4,null");
    check("select id, explode_outer(items) as v from l where id = 2", "2,null");
}

#[test]
fn a_series_takes_columns_and_subqueries() {
    check("select id, n from a, generate_series(2, k) s(n)", "3,2 | 4,2 | 4,3");
    check("select id, n from a left join range(1, a.k) s(n) on true", "1,null | 2,null | 3,1 | 4,1 | 4,2 | 5,null");
    check("select * from generate_series((select min(k) from a), (select max(k) from a))", "1 | 2 | 3");
    check("select count(*) from range((select max(k) from a where id > 9))", "0");
    check(
        "select cast(d as date) from generate_series((select date '2024-02-28'), date '2024-03-01',
         interval '1 day') s(d)",
        "2024-02-28 | 2024-02-29 | 2024-03-01",
    );
    check("select count(*) from range((select date '2024-01-01'), date '2024-03-15', interval '1 month')", "3");
    check(
        "select n, id from a right join generate_series(3, (select max(k) + 1 from a)) s(n) on k = n",
        "3,4 | 4,null",
    );
    check("select * from generate_series(5, 6) with ordinality", "5,1 | 6,2");
}

#[test]
fn an_alias_is_reused_unless_a_column_has_its_name() {
    check("select id * 2 as p, p + 1 as q, p * q as r from a where r > 50", "10,11,110 | 8,9,72");
    check("select -x as x, x + 1 as y from a where x = 10", "-10,11");
    check("select k, sum(x) as total, total + 1 as more from a group by k having more > 31", "null,40,41");
    check(
        "select id, row_number() over (order by id desc) as place, place * 2 as twice from a qualify twice = 2",
        "5,1,2",
    );
    check("select -x as x from (select * from a) qualify row_number() over (order by id) = 1 and x > 0", "-10");
    check("select sum(x) over w as x from a where x = 10 window w as (order by id)", "10");
    check("select id + 1 as y from a where y < 3 and exists (select 1 from b where y = 30)", "2");
    check("select id + 1 as next from a where next in (select k from b)", "2");
    check("select id as l, l.items[1] from l where id = 1", "1,5");
    check("select k + 1 as p, p * 2 as q, count(*) from a group by p, q", "2,4,2 | 3,6,1 | 4,8,1 | null,null,1");
}

#[test]
fn an_asof_join_finds_the_nearest_row() {
    check("select id, y from a asof join (select distinct * from b) c on a.k = c.k and x >= y", "1,10 | 2,10");
    check(
        "select * from a asof left join b on a.k = b.k and x > y",
        "1,1,10,null,null | 2,1,20,1,10 | 3,2,30,null,null | 4,3,null,null,null | 5,null,40,null,null",
    );
    check("select id, y from a asof left join b on y > x", "1,30 | 2,30 | 3,null | 4,null | 5,null");
    check("select id, y from a asof join b on (x <= y and b.k = a.k) where id > 1", "2,30");
    check("select id, y from a left asof join b on x >= y + 0.5 and a.k = b.k where id < 3", "1,null | 2,10");
    check(
        "select id, y from a asof join b match_condition (x >= y) on a.k = b.k",
        "1,10 | 2,10 | 3,null | 4,null | 5,null",
    );
    check("select count(*) from (select 1 as n) as asof join b on n = k", "3");
    check("select id, y from a asof left join (select * from b where k = 9) c on x >= y where id = 1", "1,null");
}

#[test]
fn a_refusal_says_the_way_on() {
    check_refused("select * from b pivot (sum(y) for k in (any))", "list its values");
    check_refused("select * from b pivot (sum(y) for k in (select k from a))", "list its values");
    check_refused("select * from a asof join b on a.k = b.k", "one inequality");
    check_refused("select * from a asof join b on x > y and a.k > b.k", "one inequality");
    check_refused("select * from a asof join b using (k)", "one inequality");
    check_refused("select random() as r, r + 1 from a", "compute it in a subquery");
    check_refused("select * from a, unnest(x)", "cannot make a table of (Int64)");
    check_refused("select * from a lateral view inline(x) u", "takes `explode`");
}
