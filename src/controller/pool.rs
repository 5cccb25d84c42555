//! Working memory that the solves of one program share.

use std::sync::{Arc, Mutex};

use crate::program::Program;
use crate::sensitivity::Sensitivity;
use crate::sqp::Workspace;

/// All the memory for solving and differentiating on one thread.
pub struct Engine {
    pub workspace: Workspace,
    pub sensitivity: Sensitivity,
}

/// Idle engines. Nobody waits for the lock, so a fork while it is held cannot hang the child: it
/// then makes an engine for each solve.
pub struct Pool {
    pub program: Arc<Program>,
    #[allow(clippy::vec_box, reason = "an engine is large, and moves in and out at every solve")]
    idle: Mutex<Vec<Box<Engine>>>,
}

impl Pool {
    pub fn new(program: Program) -> Self {
        Self { program: program.into(), idle: Mutex::default() }
    }

    pub fn take(&self) -> Box<Engine> {
        self.idle.try_lock().ok().and_then(|mut idle| idle.pop()).unwrap_or_else(|| {
            let workspace = Workspace::new(&self.program);
            Box::new(Engine { workspace, sensitivity: Sensitivity::new(&self.program) })
        })
    }

    pub fn give_back(&self, engine: Box<Engine>) {
        if let Ok(mut idle) = self.idle.try_lock() {
            idle.push(engine);
        }
    }
}
