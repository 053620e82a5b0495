//! Tells how many rows a session has read so far.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use datafusion::physical_plan::ExecutionPlan;
use kindling_base::Locked;
use kindling_base::exec::feed::FeedExec;

/// The scans of a session's plans. They count their rows anyway, so watching costs them nothing.
#[derive(Clone, Default)]
pub(crate) struct Meter(Arc<Mutex<Vec<Arc<dyn ExecutionPlan>>>>);

/// The meter of each running pipe that someone watches, by its id.
pub(crate) type Meters = Arc<Mutex<HashMap<String, Meter>>>;

impl Meter {
    pub(super) fn watch(&self, plan: &Arc<dyn ExecutionPlan>) {
        match &plan.children()[..] {
            [] if plan.downcast_ref::<FeedExec>().is_some_and(|scan| scan.feed.is_copy()) => {}
            [] => self.0.locked().push(plan.clone()),
            children => children.iter().for_each(|child| self.watch(child)),
        }
    }

    pub(crate) fn rows(&self) -> u64 {
        self.0.locked().iter().filter_map(|scan| scan.metrics()?.output_rows()).sum::<usize>() as u64
    }
}
