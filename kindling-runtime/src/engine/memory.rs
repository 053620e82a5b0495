//! The memory that joins, sorts and aggregates share.

use std::fmt;

use datafusion::common::Result;
use datafusion::execution::memory_pool::{FairSpillPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};

/// DataFusion's fair pool, with an overdraft for small requests.
///
/// A sort that merges its spills takes all the memory there is, and whatever reads from it then
/// cannot get even one batch. The overdraft lets that reader go on, and spill in its turn.
#[derive(Debug)]
pub(super) struct Pool {
    fair: FairSpillPool,
    pub(super) size: usize,
}

impl Pool {
    /// The pool for a process that may use `limit`, or else most of what it has.
    pub(super) fn new(limit: Option<u64>) -> Self {
        // Readers, writers and the overdraft need the rest.
        let size = limit.unwrap_or_else(|| available() / 5 * 4) / 5 * 2;
        let size = usize::try_from(size).unwrap_or(usize::MAX / 2);
        Self { fair: FairSpillPool::new(size), size }
    }
}

/// The memory that this process may really use, within its control group.
fn available() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory_specifics(sysinfo::MemoryRefreshKind::nothing().with_ram());
    let limit = system.cgroup_limits().map_or(system.total_memory(), |limits| limits.total_memory);
    if limit == 0 { u64::MAX } else { limit }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "kindling"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.fair.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.fair.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.fair.grow(reservation, bytes);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.fair.shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        self.fair.try_grow(reservation, bytes).or_else(|refusal| {
            let is_small = reservation.size() == 0 || reservation.size() + bytes <= self.size / 8;
            let within_overdraft = self.reserved() + bytes <= self.size / 2 * 3;
            if is_small && within_overdraft {
                self.fair.grow(reservation, bytes);
                return Ok(());
            }
            Err(refusal)
        })
    }

    fn reserved(&self) -> usize {
        self.fair.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.fair.memory_limit()
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fair.fmt(f)
    }
}
