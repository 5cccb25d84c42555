//! Optima on a kink, where Newton's method would hop from side to side for ever.
//!
//! They are found on a twin of the program whose kinks are rounded off, over a width that shrinks
//! to [`NARROWEST`]. The twin gives the derivative too: its curvature holds the solution on the kink.

use super::Workspace;
use super::constants::NARROWEST;
use crate::program::Stages;

impl Workspace {
    /// Changes to the twin or back. Returns whether there is one.
    pub(super) fn use_smoothed(&mut self, smoothed: bool) -> bool {
        if smoothed != self.stages.program.smoothed {
            if self.twin.is_none() {
                self.twin = self.stages.program.twin().map(|twin| Stages::new(twin).into());
            }
            let Some((stages, qp)) = self.twin.as_deref_mut() else { return false };
            stages.copy_inputs(&self.stages);
            qp.penalty.copy_from_slice(&self.qp.penalty);
            std::mem::swap(stages, &mut self.stages);
            std::mem::swap(qp, &mut self.qp);
            self.stages.set_smoothing(NARROWEST);
            self.solver.invalidate();
            self.forget();
        }
        self.iterate.smoothed = smoothed;
        true
    }
}
