//! Views that are computed once a run.
//!
//! The first reader builds the plan, and the first scan computes it into a spool. Every reader
//! takes over the view's gates, so its rules mean the same as if it were inlined.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result as EngineResult;
use datafusion::logical_expr::TableType;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{DataFrame, Expr};
use futures::future::BoxFuture;
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use tokio::sync::OnceCell;

use super::reader::Reader;
use crate::Locked;
use crate::engine::feed::FeedTable;
use crate::engine::sizes;
use crate::engine::spool::Spool;
use crate::error::{Error, Result};
use crate::handover::handover;
use crate::intercept::context::ParamsRead;
use crate::rules::Docket;
use crate::source::Contents;

#[derive(Default)]
pub(super) struct Views(Mutex<HashMap<EntityId, Arc<OnceCell<Arc<CachedView>>>>>);

pub(super) struct CachedView {
    pub(super) plan: DataFrame,
    docket: Docket,
    opened: BTreeMap<EntityId, Contents>,
    params_read: ParamsRead,
    rows: OnceCell<Arc<Spool>>,
}

impl Views {
    pub(super) async fn read(&self, reader: &Reader, view: &Entity) -> Result<DataFrame> {
        let cell = self.0.locked().entry(view.id.clone()).or_default().clone();
        let build = || async {
            let mut own = reader.with_docket(Docket::new());
            // What its first reader has asked for is nothing to the others.
            own.scope.params_read = Arc::default();
            let plan = own.inline(view).await?;
            let (opened, params_read) = (own.opened.locked().clone(), own.scope.params_read.locked().clone());
            Ok::<_, Error>(Arc::new(CachedView {
                plan,
                docket: own.scope.docket,
                opened,
                params_read,
                rows: OnceCell::new(),
            }))
        };
        let cached = cell.get_or_try_init(build).await?;
        cached.docket.cases().into_iter().for_each(|case| reader.scope.docket.add(case));
        cached.opened.iter().for_each(|(id, contents)| {
            _ = reader.opened.locked().entry(id.clone()).or_insert_with(|| contents.clone())
        });
        reader.scope.params_read.locked().extend(cached.params_read.clone());
        Ok(reader.scope.session.read_table(cached.clone())?)
    }

    /// Forgets the views whose computing failed or was cut short, so that another attempt starts afresh.
    pub(super) fn forget_unfinished(&self) {
        self.0.locked().retain(|_, cell| cell.get().is_some_and(|view| view.rows.initialized()));
    }
}

impl CachedView {
    fn rows(&self) -> BoxFuture<'_, Result<Arc<Spool>>> {
        let compute = || async {
            let rows = Spool::of(self.plan.clone()).await?;
            self.docket.drain().await.map(|()| rows)
        };
        Box::pin(async move { self.rows.get_or_try_init(compute).await.cloned() })
    }
}

impl TableProvider for CachedView {
    fn schema(&self) -> SchemaRef {
        Spool::schema_of(&self.plan)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn statistics(&self) -> Option<datafusion::common::Statistics> {
        Some(sizes::sized(&self.schema(), sizes::bytes_read(self.plan.logical_plan())))
    }

    handover!(scan<'s, 'p, 'f>(
        session: &'s dyn Session, projection: Option<&'p Vec<usize>>, filters: &'f [Expr], limit: Option<usize>
    ) -> EngineResult<Arc<dyn ExecutionPlan>> => scan_rows);
}

impl CachedView {
    fn scan_rows<'a>(
        &'a self,
        session: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
        _: &'a [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'a, EngineResult<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move { FeedTable(self.rows().await?).scan(session, projection, &[], None).await })
    }
}

impl std::fmt::Debug for CachedView {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("CachedView")
    }
}
