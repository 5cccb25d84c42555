//! Lets the caller's thread stop a long solve.

use std::cell::Cell;

thread_local! {
    /// Answers whether to stop. The solver asks between its slower iterations.
    pub static WATCH: Cell<Option<fn() -> bool>> = const { Cell::new(None) };
}

pub fn requested() -> bool {
    WATCH.get().is_some_and(|watch| watch())
}
