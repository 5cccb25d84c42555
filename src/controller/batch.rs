//! Independent pieces of work on threads.
//!
//! The threads live for one call. A lasting pool would be lost in a `fork`, and the child would
//! wait for it for ever.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::error::Result;

/// `work(0), …, work(count − 1)` on up to `threads` threads. The calling thread takes part, and
/// asks `interrupt` after each of its pieces whether to stop.
pub fn map_on_threads<T: Send>(
    count: usize,
    threads: usize,
    interrupt: &mut dyn FnMut() -> Result<()>,
    work: impl Fn(usize) -> T + Sync,
) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let piece = || {
        let i = next.fetch_add(1, Ordering::Relaxed);
        (i < count).then(|| (i, work(i)))
    };
    let mut done = Vec::with_capacity(count);
    std::thread::scope(|scope| {
        let drain = || std::iter::from_fn(piece).collect::<Vec<_>>();
        // If the system refuses a thread, the others do its share.
        let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, drain).ok();
        let helpers: Vec<_> = (1..threads.min(count)).filter_map(spawn).collect();
        while let Some(result) = piece() {
            done.push(result);
            interrupt().inspect_err(|_| next.store(count, Ordering::Relaxed))?;
        }
        for helper in helpers {
            done.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        Result::Ok(())
    })?;
    done.sort_unstable_by_key(|(i, _)| *i);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}
