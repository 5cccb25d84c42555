//! The rows that the auxiliary problem holds as equalities.
//!
//! Those are the rows of the QP's last active set. A row that is at its bound with no multiplier
//! is weakly active: no derivative exists there, and leaving the row as the QP had it gives the
//! derivative to one side. Two opposite rows at their bounds are an equality, however, and hold
//! with any multiplier.

use crate::linalg::for_each_where;
use crate::qp::RowState;
use crate::sqp::Workspace;

/// A row this close to its bound, in its own unit, counts as on it.
const ON_BOUND: f64 = 1e-10;

/// Sets the solver's states for the auxiliary problem. Returns whether a row is weakly active.
pub fn extract(ws: &mut Workspace) -> bool {
    let (qp, solver, rows) = (&ws.qp, &mut ws.solver, ws.qp.layout.rows);
    solver.states.copy_from_slice(&ws.iterate.states);
    let (g, nu) = (&solver.left.nu, &ws.iterate.point.nu);
    if !ws.linearised {
        solver.step.clear();
        solver.scaling.measure(qp, &ws.iterate.point.z, &solver.step.z);
    }
    let mut weak = false;
    for_each_where(
        g,
        |g| g >= -ON_BOUND,
        |i| {
            let (t, r) = qp.layout.place(i);
            let near = |r: usize| ON_BOUND * solver.scaling.row_unit[r];
            if nu[i] > near(r) * solver.scaling.stiffness[r] || g[i].abs() > near(r) {
                return;
            }
            let hard_on_bound = |r: usize| g[t * rows + r] >= -near(r) && qp.is_hard(t, r);
            match (0..rows).find(|&other| {
                hard_on_bound(r) && hard_on_bound(other) && qp.opposite(t, r, other).is_some()
            }) {
                Some(other) if solver.states[t * rows + other] != RowState::Active => {
                    solver.states[i] = RowState::Active
                }
                Some(_) => {}
                None => weak = true,
            }
        },
    );
    weak
}
