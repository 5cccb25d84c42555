//! The auxiliary problem: the QP with its active rows as equalities and a new linear term.

use super::riccati::Inertia;
use super::{Point, Qp, RowKind, RowState, Solver, all_inactive, for_each_engaged, same_states};
use crate::linalg::{axpy, flat, flat_mut, max_abs};

const REFINEMENTS: usize = 8;
/// Up to this many times the guessed curvature, a held row leaks by about 1e-8 at most.
const OUTGROWN: f64 = 100.0;
/// The shift that stands in for curvature where a later control has none.
const TIE_BREAK: f64 = 1e-9;

/// The sum of squares over the stages, with `weight(scale)` for each entry of a stage.
fn squared_norm(stages: &[f64], scales: &[f64], weight: impl Fn(f64) -> f64) -> f64 {
    let mut sum = 0.0;
    for (j, &scale) in scales.iter().enumerate() {
        let (mut squares, mut at) = (0.0, j);
        while let Some(value) = stages.get(at) {
            (squares, at) = (squares + value * value, at + scales.len());
        }
        sum += weight(scale) * squares;
    }
    sum
}

impl Solver {
    /// Factors the auxiliary problem on `states`, unless the last solve has left just that.
    fn factor_active(&mut self, qp: &Qp) -> Inertia {
        self.update_holding();
        self.kkt.set_rows(|weight, force| {
            force.fill(0.0);
            for_each_engaged(&self.states, |i| {
                let is_held = self.states[i] == RowState::Active;
                weight[i] = if is_held { self.holding[i] } else { qp.penalty[i][1] };
            });
        });
        self.kkt.factor(qp)
    }

    /// Whether the cost fails to curve upwards in some direction that the active rows leave free.
    pub fn is_saddle(&mut self, qp: &Qp) -> bool {
        // In `f64`, the weights of the active rows can drown a small curvature.
        [false, true].into_iter().all(|extended| {
            self.kkt.set_extended(extended);
            self.factor_active(qp) != Inertia::Positive
        })
    }

    /// Whether the weight of row `r` neither causes rounding nor lets the row leak.
    fn holds_unrefined(&self, qp: &Qp, r: usize, multipliers: bool) -> bool {
        // The weight comes from a guess of the curvature, which a saturated unstable plan outgrows.
        let as_guessed = |&(_, column): &(usize, usize)| {
            self.kkt.control_curvature(column - qp.layout.px())
                <= OUTGROWN * self.scaling.curvature[column]
        };
        let is_tight = || qp.pattern.entries[qp.pattern.spans[r].clone()].iter().all(as_guessed);
        match qp.pattern.kinds[r] {
            RowKind::ControlBound => is_tight(),
            RowKind::Controls => !multipliers && !self.kkt.is_rounded() && is_tight(),
            RowKind::General => false,
        }
    }

    /// Solves the auxiliary problem for a unit term on each first control, into `out`.
    /// Of their multipliers only the first costate is due, unless `multipliers` asks for all.
    /// `term` is scratch, and `out` must be as the last call left it. Returns whether they exist.
    pub fn first_control_adjoints(
        &mut self,
        qp: &mut Qp,
        term: &mut Point,
        out: &mut [Point],
        multipliers: bool,
    ) -> bool {
        let l = qp.layout;
        if self.kkt.stands_at(self.adjoints_of.0) && same_states(&self.adjoints_of.1, &self.states)
        {
            return true;
        }
        let regular = self.factor_active(qp) != Inertia::Singular;
        let held =
            |r: usize| self.states[r..].iter().step_by(l.rows).any(|&s| s == RowState::Active);
        let holds = |r: usize| self.holds_unrefined(qp, r, multipliers) || !held(r);
        let is_free = all_inactive(&self.states);
        let direct = regular && !self.kkt.is_extended() && (is_free || (0..l.rows).all(holds));
        if direct {
            for (j, out) in out.iter_mut().enumerate() {
                flat_mut(&mut out.z).fill(0.0);
                flat_mut(&mut out.z)[l.px() + j] = 1.0;
            }
            self.kkt.solve_first_stage(qp, out, multipliers);
        }
        (self.adjoints_of.0, self.rows_yielded) = (0, false);
        for (j, out) in out.iter_mut().enumerate() {
            let saturating =
                (0..l.rows).filter(|&r| self.states[r] == RowState::Active).find_map(|r| {
                    let bound = qp.pattern.kinds[r] == RowKind::ControlBound;
                    qp.row(0, r)
                        .find(|&(column, g)| bound && column == l.px() + j && g != 0.0)
                        .map(|(_, g)| (r, g))
                });
            if let Some((r, g)) = saturating {
                out.clear();
                out.nu[r] = -1.0 / g;
            } else if !direct {
                term.clear();
                flat_mut(&mut term.z)[l.px() + j] = 1.0;
                if !self.adjoint(qp, term, out) {
                    return false;
                }
            }
        }
        self.adjoints_of.0 = self.kkt.factorisations;
        self.adjoints_of.1.copy_from_slice(&self.states);
        true
    }

    /// Solves the auxiliary problem for the linear term `term.z`. Returns whether it has a solution.
    pub fn adjoint(&mut self, qp: &mut Qp, term: &Point, out: &mut Point) -> bool {
        let attempts = [(self.kkt.is_extended(), 0.0), (true, 0.0), (true, TIE_BREAK), (true, 0.0)];
        for (attempt, (extended, shift)) in attempts.into_iter().enumerate() {
            // Rows so nearly dependent that refinement cannot hold them are left to their penalty.
            let yielding = attempt == 3;
            self.rows_yielded |= yielding;
            self.kkt.set_extended(extended);
            self.set_shift(qp, shift);
            let inertia = self.factor_active(qp);
            // The residuals below are those of the true system, so the shift leaves no error.
            flat_mut(&mut qp.shift).fill(0.0);
            let solved =
                inertia != Inertia::Singular && self.refine_adjoint(qp, term, out, yielding);
            if shift != 0.0 {
                self.kkt.invalidate();
            }
            if solved {
                return true;
            }
        }
        false
    }

    fn refine_adjoint(&mut self, qp: &Qp, term: &Point, out: &mut Point, yielding: bool) -> bool {
        let left = &mut self.adjoint_left;
        let scaling = &self.scaling;
        // Sizes in the metric of the cost, so that units do not matter.
        let primal = |p: &Point| squared_norm(flat(&p.z), &scaling.curvature, |c| c);
        let dual = |p: &Point| squared_norm(&p.nu, &scaling.stiffness, f64::recip);
        // A correction is still made, and leaves an error of about its own square.
        let settled = (100.0 * self.tolerance).clamp(1e-6, 1e-4).powi(2);
        self.kkt.force.fill(0.0);
        self.kkt.solve(qp, term, out);
        left.nu.copy_from_slice(&self.kkt.slope);
        for _ in 0..REFINEMENTS {
            for (i, state) in self.states.iter().enumerate() {
                let kept = if yielding || *state == RowState::Exceeded { out.nu[i] } else { 0.0 };
                self.kkt.force[i] = self.kkt.weight(i) * left.nu[i] - kept;
            }
            qp.residual(term, out, left);
            self.kkt.solve(qp, left, &mut self.correction);
            out.add(1.0, &self.correction);
            axpy(&mut left.nu, 1.0, &self.kkt.slope);
            // Dependent rows trade multipliers freely, so those may settle less tightly.
            let (z, nu) = (primal(out), dual(out));
            if primal(&self.correction) <= settled * z + 1e-22 * nu
                && dual(&self.correction) <= settled.max(1e-10) * (z + nu)
            {
                self.kkt.force.fill(0.0);
                return max_abs(flat(&out.lam)).is_finite();
            }
        }
        false
    }
}
