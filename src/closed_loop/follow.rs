//! A reference that follows the measured state, as in path following.

use super::Dynamics;
use crate::expr::Evaluator;
use crate::linalg::axpy;
use crate::sensitivity::Sensitivity;
use crate::sqp::Workspace;

/// Runs a function from the measured state, and the task's own rows as its `p`, to the rows.
pub struct Follower {
    rows: Evaluator,
    jacobian: Evaluator,
    given: Vec<f64>,
    /// The rows' derivatives by the state, and a control's by all references.
    by_state: Vec<f64>,
    by_reference: Vec<f64>,
}

impl Follower {
    pub fn new(function: &Dynamics, ws: &Workspace) -> Self {
        let ([nx, _, size], l) = (function.sizes, ws.qp.layout);
        let (jacobian, mut by_state) =
            (Evaluator::new(&function.jacobian, 0..1), vec![0.0; size * nx]);
        jacobian.write_fixed(&mut [(&mut by_state, 0)]);
        Self {
            rows: Evaluator::new(&function.step, 0..1),
            jacobian,
            given: vec![0.0; size],
            by_state,
            by_reference: vec![0.0; size + l.horizon * l.nu],
        }
    }

    /// Replaces the task's `rows` by those for the state `x`.
    pub fn apply(&mut self, x: &[f64], rows: &mut [f64]) {
        self.given.copy_from_slice(rows);
        self.rows.write_fixed(&mut [(rows, 0)]);
        self.rows.run(&[(x, 0), (&[], 0), (&self.given, 0)], &mut [(rows, 0)]);
    }

    /// Adds to `∂u_0/∂x_0` what passes through the reference.
    pub fn chain(&mut self, x: &[f64], ws: &Workspace, sensitivity: &mut Sensitivity) {
        self.jacobian.run(&[(x, 0), (&[], 0), (&self.given, 0)], &mut [(&mut self.by_state, 0)]);
        let l = ws.qp.layout;
        for j in 0..l.nu {
            sensitivity.by_reference(ws, j, &mut self.by_reference);
            for (&slope, row) in self.by_reference.iter().zip(self.by_state.chunks(x.len())) {
                axpy(&mut sensitivity.du0_dx0[j * l.nx..], slope, row);
            }
        }
    }
}
