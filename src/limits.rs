//! The largest problems accepted. Each limit is checked before the memory it guards is taken.

pub const HORIZON: usize = 10_000;
/// States, and likewise controls.
pub const DIMENSION: usize = 500;
/// Constraint rows per stage.
pub const ROWS: usize = 10_000;
/// Entries of all parameters together.
pub const PARAMETERS: usize = 1_000_000;
pub const ITERATIONS: usize = 1_000_000;
pub const STEPS: usize = 10_000_000;
/// States of a loop that is linearised, with its queues.
pub const LOOP: usize = 1_500;
/// Plants drawn from a family.
pub const SAMPLES: usize = 100_000;
/// Operations in one traced function.
pub const OPERATIONS: usize = 1_000_000;
/// Operations in a problem together with its derivatives.
pub const GRAPH_NODES: usize = 8_000_000;
/// Numbers in one workspace or one result: 2 GiB.
pub const NUMBERS: usize = 1 << 28;
/// Bytes in a saved controller.
pub const FILE_BYTES: usize = 256 << 20;
