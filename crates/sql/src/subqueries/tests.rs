//! Each query is run over `a` and `b`, which both have nulls and repeated keys. The expected rows are sorted as text.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{col, not_in_subquery};
use datafusion::physical_plan::displayable;
use datafusion::prelude::SessionContext;

use crate::testing::{check_error, check_joins, frame};

const TABLES: &str = "with a(id, k, x) as (values (1, 1, 10), (2, 1, 20), (3, 2, 30), (4, 3, null), (5, null, 40)),
    b(k, y) as (values (1, 10), (1, 10), (1, 30), (2, null))";

#[track_caller]
fn check(query: &str, expected: &str) {
    check_joins(&format!("{TABLES} {query}"), expected);
}

#[track_caller]
fn check_refused(query: &str, words: &str) {
    check_error(&format!("{TABLES} {query}"), words);
}

#[test]
fn rows_can_be_grouped_by_an_exists() {
    let marked = "select distinct exists (select 1 from b where b.k = a.k) and (x > 10) is true as known, k from a";
    check(&format!("select known, count(*) from ({marked}) group by known"), "false,3 | true,2");
}

#[test]
fn in_has_three_values() {
    check("select id, x in (select y from b) from a", "1,true | 2,null | 3,true | 4,null | 5,null");
    check("select id, x not in (select y from b where y > 0) from a", "1,false | 2,true | 3,false | 4,null | 5,true");
    check(
        "select id, x in (select y from b where false), x not in (select y from b where k = 9) as other from a",
        "1,false,true | 2,false,true | 3,false,true | 4,false,true | 5,false,true",
    );
    check("select id from a where x not in (select y from b)", "");
    check("select id from a where x not in (select y from b where y is not null)", "2 | 5");
    check("select id from a where x not in (select y from b where k = 9)", "1 | 2 | 3 | 4 | 5");
    check("select id from a where x not in (select y from b) or id = 2", "2");
    check("select id from a where (x in (select y from b)) is null", "2 | 4 | 5");
    check("select id from a where not (x in (select y from b where k = 1) and id > 1)", "1 | 2 | 5");
    check("select id from a where 8 not in (select y from b)", "");
    check("select id from a where 8 not in (select y from b where k = 1)", "1 | 2 | 3 | 4 | 5");
    check("select id from a where 10 in (select y from b) and id < 3", "1 | 2");
    check("select null in (select y from b) as some, null not in (select y from b where k = 9) as none", "null,true");
    check("select id from a where x not in (select max(y) from b where k = 9)", "");
}

#[test]
fn a_correlated_in_sees_only_its_own_nulls() {
    check("select id, x in (select y from b where b.k = a.k) from a", "1,true | 2,false | 3,null | 4,false | 5,false");
    check("select id from a where x not in (select y from b where b.k = a.k)", "2 | 4 | 5");
    check("select id from a where x not in (select y from b where b.k < a.k)", "1 | 2 | 5");
    check(
        "select id, x not in (select y from b where b.k <> a.k or a.id = 1) from a",
        "1,false | 2,null | 3,false | 4,null | 5,true",
    );
    check("select id from a where 8 not in (select y from b where b.k = a.k)", "1 | 2 | 4 | 5");
    check("select id from a where x not in (select y from b where b.y = a.x)", "2 | 4 | 5");
    check(
        "select id, x in (select y + a.id - 1 from b where k = 1) from a",
        "1,true | 2,false | 3,false | 4,null | 5,false",
    );
    check(
        "select id, case when x not in (select y from b where b.k = a.k) then 'new' else 'old' end from a",
        "1,old | 2,new | 3,old | 4,new | 5,new",
    );
    check("select id from a where x in (select max(y) from b where b.k <= a.k group by b.k)", "3");
}

#[test]
fn subqueries_work_in_every_clause() {
    check("select k from a group by k having max(x) not in (select y from b where b.k = a.k)", "1 | 3 | null");
    check("select sum(case when x in (select y from b) then 1 else 0 end) from a", "2");
    check("select x in (select y from b) as known, count(*) from a group by 1", "null,3 | true,2");
    check("select id, count(*) over (partition by x in (select y from b)) from a", "1,2 | 2,3 | 3,2 | 4,3 | 5,3");
    check("select id from a order by x in (select y from b) desc nulls last, id desc limit 1", "3");
    check(
        "select a.id, c.id from a join a c on a.k = c.k and a.x + c.x not in (select y from b where k = 1)",
        "1,1 | 2,2 | 3,3",
    );
    check(
        "select a.id, c.id from a left join a c on a.k = c.k and c.x not in (select y from b where b.k = c.k)",
        "1,2 | 2,2 | 3,null | 4,4 | 5,null",
    );
    check(
        "select a.id, c.id from a left join a c on a.id = c.id and exists (select 1 from b where b.y = a.x)",
        "1,1 | 2,null | 3,3 | 4,null | 5,null",
    );
    check(
        "select * from a where x in (select y from b) or exists (select 1 from b where b.k = a.k + 1)",
        "1,1,10 | 2,1,20 | 3,2,30",
    );
}

#[test]
fn rows_are_compared_value_by_value() {
    check("select id from a where (k, x) in (select k, y from b)", "1");
    check("select id, (k, x) in (select k, y from b) from a", "1,true | 2,false | 3,null | 4,false | 5,null");
    check("select id from a where (k, x) not in (select k, y from b)", "2 | 4");
    check("select id from a where (k + 0, x) <> all (select k, y from b where b.k = a.k)", "2 | 4 | 5");
    check("select id, (k, x) not in ((1, 10), (2, null)) from a", "1,false | 2,true | 3,null | 4,true | 5,null");
    check("select id from a where (k, x) <> (3, 1)", "1 | 2 | 3 | 5");
}

#[test]
fn any_and_all_have_three_values() {
    check(
        "select id, x = any (select y from b) as some, x <> all (select y from b where k = 1) as none from a",
        "1,true,false | 2,null,true | 3,true,false | 4,null,null | 5,null,true",
    );
    check(
        "select id, x > all (select y from b where b.k = a.k) from a",
        "1,false | 2,false | 3,null | 4,true | 5,true",
    );
    check(
        "select id, x <= any (select y from b where b.k <= a.k) from a",
        "1,true | 2,true | 3,true | 4,null | 5,false",
    );
    check(
        "select id, x = all (select y from b where y = 10) as same, x <> any (select y from b where k
         = 1) as other from a",
        "1,true,true | 2,false,true | 3,false,true | 4,null,null | 5,false,true",
    );
    check("select id from a where x >= all (select y from b where k = 9)", "1 | 2 | 3 | 4 | 5");
    check("select id from a where x < all (select y from b where y > 10)", "1 | 2");
}

#[test]
fn exists_sees_each_step_of_its_subquery() {
    check("select id, exists (select 1 from b where b.k = a.k) from a", "1,true | 2,true | 3,true | 4,false | 5,false");
    check(
        "select exists (select 1 from b) as some, not exists (select 1 from b where k = 9) as none, count(*) from a",
        "true,true,5",
    );
    check("select id from a where exists (select count(*) from b where b.k = a.k)", "1 | 2 | 3 | 4 | 5");
    check("select id from a where exists (select 1 from b where b.k = a.k having count(*) = 0)", "4 | 5");
    check("select id from a where exists (select 1 from b where b.k = a.k limit 1 offset 2)", "1 | 2");
    check("select id from a where not exists (select a.id from b where b.k > a.k limit 1)", "3 | 4 | 5");
    check(
        "select id from a where exists (select 1 from (select y, row_number() over (order by y) as
         place from b where b.k = a.k) where place = 1 and y is null)",
        "3",
    );
    check(
        "select id from a where exists (select y from b where b.k = a.k union all select 1 where a.id = 4)",
        "1 | 2 | 3 | 4",
    );
    check(
        "select id from a where exists (select 1 from b where b.k = a.k and exists (select 1 from b c
         where c.y = a.x and c.k = b.k))",
        "1",
    );
    check(
        "select id from a where exists (select 1 from b where b.k = a.k and a.x not in (select y from
         b c where c.k = b.k))",
        "2",
    );
    check(
        "select id from a where exists (select 1 from b left join b c on c.y = a.x where b.k = a.k and c.y is null)",
        "2",
    );
    check("select id from a where x in (select y from b where b.k = a.k except select 30)", "1");
}

#[test]
fn a_scalar_subquery_has_one_value_for_each_row() {
    check("select id, (select count(*) from b where b.k = a.k) from a", "1,3 | 2,3 | 3,1 | 4,0 | 5,0");
    check("select id, (select count(*) + a.id from b where b.k < a.k) from a", "1,1 | 2,2 | 3,6 | 4,8 | 5,5");
    check(
        "select id, (select count(y) from b where b.k = a.k having count(*) < 2) from a",
        "1,null | 2,null | 3,0 | 4,0 | 5,0",
    );
    check("select id, (select coalesce(sum(y), -1) from b where b.k = a.k) from a", "1,50 | 2,50 | 3,-1 | 4,-1 | 5,-1");
    check(
        "select id, (select sum(y * a.id) from b where b.k is distinct from a.k) from a",
        "1,null | 2,null | 3,150 | 4,200 | 5,250",
    );
    check("select id, (select count(*) from b where a.id > 3) from a", "1,0 | 2,0 | 3,0 | 4,4 | 5,4");
    check(
        "select id, (select y from b where b.k = a.k order by y desc limit 1) from a",
        "1,30 | 2,30 | 3,null | 4,null | 5,null",
    );
    check(
        "select id, (select k from b where b.y < a.x order by y desc limit 1) from a",
        "1,null | 2,1 | 3,1 | 4,null | 5,1",
    );
    check("select id, (select k from b where b.y = a.x and y > 10) from a", "1,null | 2,null | 3,1 | 4,null | 5,null");
    check("select id, (select distinct k from b where b.k = a.k) from a", "1,1 | 2,1 | 3,2 | 4,null | 5,null");
    check("select id, (select count(*) from b where b.k = a.k group by k) from a", "1,3 | 2,3 | 3,1 | 4,null | 5,null");
    check(
        "select id, (select max(n) from (select count(*) as n from b where b.k = a.k)) from a",
        "1,3 | 2,3 | 3,1 | 4,0 | 5,0",
    );
    check("select id from a where (select count(*) from b where b.k = a.k) = 0", "4 | 5");
    check("select sum((select count(*) from b where b.k = a.k)) from a", "7");
    check(
        "select id, (select y from b where b.k = a.k and b.y >= a.x order by abs(y - a.x) limit 1) from a",
        "1,10 | 2,30 | 3,null | 4,null | 5,null",
    );
    check("select (select 1 from b where k = 9 limit 1) is null", "true");
    check("select id, (select y from b where y > 10) from a where id = 1", "1,30");
}

#[test]
fn a_lateral_subquery_is_run_for_each_row() {
    check(
        "select id, y from a, lateral (select y from b where b.k = a.k order by y desc nulls last limit 2) l",
        "1,10 | 1,30 | 2,10 | 2,30 | 3,null",
    );
    check(
        "select * from a left join lateral (select y from b where b.k = a.k order by y limit 1 offset 1) l on true",
        "1,1,10,10 | 2,1,20,10 | 3,2,30,null | 4,3,null,null | 5,null,40,null",
    );
    check(
        "select id, y from a left join lateral (select y from b where b.k <= a.k order by y desc nulls
         last limit 1) l on y > x",
        "1,30 | 2,30 | 3,null | 4,null | 5,null",
    );
    check(
        "select id, n from a, lateral (select count(*) as n from b where b.k = a.k) l",
        "1,3 | 2,3 | 3,1 | 4,0 | 5,0",
    );
    check(
        "select id, n from a left join lateral (select count(*) as n from b where b.k = a.k) l on n < 2",
        "1,null | 2,null | 3,1 | 4,0 | 5,0",
    );
    check(
        "select id, p, q from a, lateral (select x + 1 as p) l, lateral (select p * 2 as q where id < 3) m",
        "1,11,22 | 2,21,42",
    );
    check(
        "select id, y from a, lateral (select distinct on (k) y from b where b.k = a.k order by k, y) l",
        "1,10 | 2,10 | 3,null",
    );
    check(
        "select a.id, c.id, n from a join a c on a.k = c.k, lateral (select y as n from b where b.y <=
         a.x order by y limit 1) l",
        "1,1,10 | 1,2,10 | 2,1,10 | 2,2,10 | 3,3,10",
    );
    check(
        "select a.id, c.id, n from a join a c on a.x = c.x, lateral (select y as n from b where b.k <
         a.id order by y limit 1) l",
        "2,2,10 | 3,3,10 | 5,5,10",
    );
    check("select id, v from a, lateral (select x as v union all select k) l where id < 3", "1,1 | 1,10 | 2,1 | 2,20");
}

#[test]
fn lists_are_not_merged_wrongly() {
    check(
        "select id, x in (10, null) as some, x not in (10, null) as none from a",
        "1,true,false | 2,null,null | 3,null,null | 4,null,null | 5,null,null",
    );
    check("select id from a where x in (10, 20, 40, 50) and x not in (10, 1, 2, null)", "");
    check(
        "select id, x in (1, 2, 3, 10) and x in (4, 5, 6, 20) from a",
        "1,false | 2,false | 3,false | 4,null | 5,false",
    );
    check(
        "select id, x not in (1, 2, 3, 10) or x not in (4, 5, 6, 20) from a",
        "1,true | 2,true | 3,true | 4,null | 5,true",
    );
    check("select id, (x = 1 or x = 2) and (x = 3 or x = 4) from a", "1,false | 2,false | 3,false | 4,null | 5,false");
    check("select id from a where not (x in (10, 20) and x not in (10, 20, 30))", "1 | 2 | 3 | 5");
    check("select id from a where id in (k, 7, 8, 9) and id in (1, 2, 3, 4)", "1");
    check("select id from a where x not in ((select max(y) from b))", "1 | 2 | 5");
}

#[test]
fn what_has_no_answer_fails() {
    check_refused("select (select y from b where b.k = a.k) from a", "more than one row");
    check_refused("select (select y from b) from a", "more than one row");
    check_refused("select 1 from a where (k, x) in (select k from b)", "2 values are compared");
    check_refused("select 1 from a left join b on x + y in (select k from b)", "only one side");
    check_refused("select (select count(*) from b full join b c on c.y = a.x) from a", "write it as a join");
}

#[tokio::test]
async fn not_in_is_a_hash_join_in_a_frame_too() -> Result<()> {
    let session = SessionContext::from(crate::install(SessionStateBuilder::new().with_default_features()).build());
    let table = |query: &str| frame(&session, &format!("{TABLES} {query}"));
    for (subquery, rows) in [("select y from b", 0), ("select y from b where k = 1", 2)] {
        let test = not_in_subquery(col("x"), Arc::new(table(subquery)?.into_unoptimized_plan()));
        let kept = table("select * from a")?.filter(test.or(col("id").lt(col("k"))))?;
        let plan = displayable(&*kept.clone().create_physical_plan().await?).indent(false).to_string();
        assert!(plan.contains("HashJoinExec"), "{plan}");
        assert_eq!(kept.count().await?, rows, "{subquery}");
    }
    Ok(())
}
