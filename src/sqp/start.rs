//! The point that a solve starts from.

use super::{Iterate, Workspace};
use crate::linalg::{F4, all_finite, axpy, flat, flat_mut};
use crate::program::wraps::{opposite, turns};
use crate::qp::{Layout, RowState};

/// A simulation evaluates all stages once for each, so it ends here.
const LONGEST_SIMULATION: usize = 500;

/// The states and the controls of a plan, row by row.
pub type Guess<'a> = [Option<&'a [f64]>; 2];

impl Workspace {
    /// Sets the measured state and the previous control.
    pub fn set_first_state(&mut self, x0: &[f64], u_prev: Option<&[f64]>) {
        let z = &mut flat_mut(&mut self.iterate.point.z)[..self.qp.layout.nx];
        let (x, prev) = z.split_at_mut(x0.len());
        x.copy_from_slice(x0);
        prev.iter_mut().enumerate().for_each(|(j, p)| *p = u_prev.map_or(0.0, |u| u[j]));
        self.stages.set_has_prev(u_prev.is_some());
    }

    /// Turns the plan's angles and flips its quaternions to the side of the wrap that `x0` is on.
    /// Returns whether any was on the other side.
    pub fn align(&mut self, x0: &[f64]) -> bool {
        let (l, wraps) = (self.qp.layout, &self.stages.program.wraps);
        let ([z, lam, _], mut changed) = (self.iterate.point.parts_mut(), false);
        for &i in &wraps.angles {
            let turn = turns(z[i], x0[i]);
            if turn != 0.0 {
                z[i..].iter_mut().step_by(l.pz()).for_each(|angle| *angle += turn);
                changed = true;
            }
        }
        for q in &wraps.quaternions {
            if opposite(q, z, x0) {
                for &i in q {
                    let costates = lam[i..].iter_mut().step_by(l.px());
                    z[i..].iter_mut().step_by(l.pz()).chain(costates).for_each(|v| *v = -*v);
                }
                changed = true;
            }
        }
        changed
    }

    /// Holds the first state over the horizon or blends it into the reference, with the reference
    /// controls. Unlike a simulation, that stays finite for an unstable model.
    pub(super) fn start_cold(&mut self, towards_reference: bool) {
        let l = self.qp.layout;
        self.use_smoothed(false);
        self.forget();
        let Iterate { point, states, rugged, .. } = &mut self.iterate;
        (*rugged, self.went_cold) = (false, true);
        point.lam.fill(F4::ZERO);
        point.nu.fill(0.0);
        states.fill(RowState::Inactive);
        let program = std::sync::Arc::clone(&self.stages.program);
        let (z, (x_ref, u_ref)) = (flat_mut(&mut point.z), self.stages.references());
        for t in 0..l.horizon {
            z.copy_within(..l.px(), (t + 1) * l.pz());
            let (nx, share) = (program.problem.model.nx(), (t + 1) as f64 / l.horizon as f64);
            let (goal, wraps) =
                (&x_ref[(t + 1) * program.problem.references()..][..nx], &program.cost_wraps);
            for i in 0..if towards_reference { nx } else { 0 } {
                let flipped =
                    wraps.quaternions.iter().any(|q| q.contains(&i) && opposite(q, z, goal));
                let turn = if wraps.angles.contains(&i) { turns(goal[i], z[i]) } else { 0.0 };
                let nearest = if flipped { -goal[i] } else { goal[i] + turn };
                z[(t + 1) * l.pz() + i] += share * (nearest - z[i]);
            }
            z[t * l.pz() + l.px()..][..l.nu].copy_from_slice(&u_ref[t * l.nu..][..l.nu]);
        }
        if !self.stages.program.linear_quadratic {
            self.move_into_bounds(0.0);
        }
    }

    /// Moves a cold start's controls off their bounds by this share, and simulates them.
    pub(super) fn start_inside(&mut self, share: f64) {
        let l = self.qp.layout;
        for z in flat_mut(&mut self.iterate.point.z).chunks_mut(l.pz()).take(l.horizon) {
            z[l.px()..][..l.nu].iter_mut().for_each(|u| *u += share);
        }
        self.move_into_bounds(share);
        self.simulate();
    }

    /// Starts from a guess of the `T + 1` states and the `T` controls. Without the states, the
    /// controls are simulated.
    pub fn start_from(&mut self, [x, u]: Guess) {
        self.start_cold(false);
        let (l, nx) = (self.qp.layout, self.stages.program.problem.model.nx());
        let (z, states) =
            (flat_mut(&mut self.iterate.point.z), self.stages.program.problem.states());
        for (t, u) in u.into_iter().flat_map(|u| u.chunks(l.nu)).enumerate() {
            z[t * l.pz() + l.px()..][..l.nu].copy_from_slice(u);
            z[(t + 1) * l.pz()..][states..l.nx].copy_from_slice(&u[..l.nx - states]);
        }
        for (t, x) in x.into_iter().flat_map(|x| x.chunks(nx)).enumerate().skip(1) {
            z[t * l.pz()..][..nx].copy_from_slice(x);
        }
        self.move_into_bounds(0.0);
        if x.is_none() && u.is_some() {
            self.simulate();
        }
    }

    /// Makes the plan's states those that its controls lead to, wherever these are finite.
    pub(super) fn simulate(&mut self) {
        let l = self.qp.layout;
        for t in 1..l.stages().min(LONGEST_SIMULATION) {
            let _ = self.evaluate();
            let defect = &flat(&self.residual.lam)[t * l.px()..][..l.nx];
            if all_finite(defect) {
                axpy(&mut flat_mut(&mut self.iterate.point.z)[t * l.pz()..], 1.0, defect);
            }
        }
    }

    /// Moves the controls into their bounds, beyond which the model may be undefined. With a
    /// `margin`, so are the states, and both keep that share of their size or range clear.
    pub(super) fn move_into_bounds(&mut self, margin: f64) {
        let l = self.qp.layout;
        // Affine rows are finite even where the model is not.
        let _ = self.evaluate();
        if margin == 0.0 && self.residual.nu.iter().all(|&g| g <= 0.0) {
            return;
        }
        self.linearise(0.0);
        let (qp, z) = (&self.qp, flat_mut(&mut self.iterate.point.z));
        for (t, j) in (0..l.stages()).flat_map(|t| l.columns().map(move |j| (t, j))) {
            let value = &mut z[t * l.pz() + j];
            let (mut low, mut high) = (f64::NEG_INFINITY, f64::INFINITY);
            for r in (0..l.rows).filter(|&r| qp.pattern.bounds[r]) {
                let wanted = j >= l.px() || (t > 0 && margin > 0.0 && qp.is_hard(t, r));
                for (_, slope) in qp.row(t, r).filter(|e| wanted && e.0 == j && e.1.is_normal()) {
                    let bound = *value - self.residual.nu[t * l.rows + r] / slope;
                    if slope > 0.0 { high = high.min(bound) } else { low = low.max(bound) }
                }
            }
            let clear = |bound: f64| margin * (high - low).min(bound.abs().max(1.0));
            // Where there is no bound the limit is NaN, which `min` and `max` pass over.
            *value = value.max(low + clear(low)).min(high - clear(high));
        }
    }
}

impl Iterate {
    /// Moves the active set as a shift of the point moves the multipliers.
    pub fn shift_states(&mut self, l: Layout) {
        self.states.copy_within(l.rows..l.horizon * l.rows, 0);
    }

    pub fn shift(&mut self, l: Layout) {
        self.point.shift(l);
        self.shift_states(l);
    }

    /// Whether `x0` is nearer to the plan's second state than to its first.
    pub fn has_advanced_to(&self, l: Layout, x0: &[f64]) -> bool {
        let distance = |t: usize| -> f64 {
            flat(&self.point.z)[t * l.pz()..].iter().zip(x0).map(|(z, x)| (z - x) * (z - x)).sum()
        };
        distance(1) < distance(0)
    }
}
