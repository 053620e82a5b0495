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
use kindling_base::error::Result;
use kindling_base::exec::feed::FeedTable;
use kindling_base::exec::sizes;
use kindling_base::exec::spool::Spool;
use kindling_base::{Locked, delegate_async};
use kindling_core::id::EntityId;
use tokio::sync::OnceCell;

use crate::intercept::context::ParamsRead;
use crate::judge::GateList;
use crate::read::Contents;

/// The cached views of a run, by id.
#[derive(Default)]
pub(crate) struct ViewCache(Mutex<HashMap<EntityId, Arc<OnceCell<Arc<CachedView>>>>>);

/// A view's plan with its gates and inputs, and its rows once they are computed.
pub(crate) struct CachedView {
    pub(crate) plan: DataFrame,
    pub(crate) gates: GateList,
    pub(crate) opened: BTreeMap<EntityId, Contents>,
    pub(crate) params_read: ParamsRead,
    rows: OnceCell<Arc<Spool>>,
}

impl ViewCache {
    /// The view `id`. Its first reader plans it with `plan`, and the others wait for that.
    pub(crate) async fn get_or_plan(
        &self,
        id: &EntityId,
        plan: BoxFuture<'_, Result<CachedView>>,
    ) -> Result<Arc<CachedView>> {
        let cell = self.0.locked().entry(id.clone()).or_default().clone();
        cell.get_or_try_init(|| async { plan.await.map(Arc::new) }).await.cloned()
    }

    /// Forgets the views whose computing failed or was cut short, so that another attempt starts afresh.
    pub(crate) fn forget_unfinished(&self) {
        self.0.locked().retain(|_, cell| cell.get().is_some_and(|view| view.rows.initialized()));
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
        Some(sizes::statistics(&self.schema(), sizes::bytes_read(self.plan.logical_plan())))
    }

    delegate_async!(scan<'s, 'p, 'f>(
        session: &'s dyn Session, projection: Option<&'p Vec<usize>>, filters: &'f [Expr], limit: Option<usize>
    ) -> EngineResult<Arc<dyn ExecutionPlan>> => scan_rows);
}

impl CachedView {
    pub(crate) fn new(
        plan: DataFrame,
        gates: GateList,
        opened: BTreeMap<EntityId, Contents>,
        params_read: ParamsRead,
    ) -> Self {
        Self { plan, gates, opened, params_read, rows: OnceCell::new() }
    }

    fn rows(&self) -> BoxFuture<'_, Result<Arc<Spool>>> {
        let compute = || async {
            let rows = Spool::of(self.plan.clone()).await?;
            self.gates.drain().await.map(|()| rows)
        };
        Box::pin(async move { self.rows.get_or_try_init(compute).await.cloned() })
    }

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
