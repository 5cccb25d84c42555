//! The auxiliary problem: the QP with its active rows as equalities and a new linear term.

use super::riccati::Inertia;
use super::{Point, Qp, RowKind, RowState, Solver};
use crate::linalg::{axpy, flat, flat_mut, max_abs};

const REFINEMENTS: usize = 8;
/// The shift that stands in for curvature where a later control has none.
const TIE_BREAK: f64 = 1e-9;

impl Solver {
    /// Factors the auxiliary problem on `states`, unless the last solve has left just that.
    fn factor_active(&mut self, qp: &Qp) -> Inertia {
        let rows = qp.layout.rows;
        for t in 0..qp.layout.stages() {
            for r in 0..rows {
                let weight = match self.states[t * rows + r] {
                    RowState::Inactive => 0.0,
                    RowState::Active => self.holding_weight(qp, r),
                    RowState::Exceeded => qp.penalty[t * rows + r][1],
                };
                self.kkt.set_row(t * rows + r, weight, 0.0);
            }
        }
        self.kkt.factor(qp)
    }

    /// Whether the cost curves downwards in some direction that the active rows leave free.
    pub fn is_saddle(&mut self, qp: &mut Qp) -> bool {
        self.set_shift(qp, TIE_BREAK);
        let inertia = self.factor_active(qp);
        self.set_shift(qp, 0.0);
        inertia == Inertia::Indefinite
    }

    /// Solves the auxiliary problem for a unit term on each first control, into `out`.
    /// `term` is scratch. Returns whether the solutions exist.
    pub fn first_control_adjoints(&mut self, qp: &mut Qp, term: &mut Point, out: &mut [Point]) -> bool {
        let l = qp.layout;
        let (mut held, mut coupled) = (false, self.kkt.is_extended());
        for (i, state) in self.states.iter().enumerate().filter(|(_, s)| **s != RowState::Inactive) {
            held = true;
            coupled |= *state == RowState::Active && qp.pattern.kinds[i % l.rows] != RowKind::ControlBound;
        }
        // A bound's weight stands alone on the diagonal, where it causes no rounding to refine.
        let direct = !coupled && self.factor_active(qp) != Inertia::Singular;
        for (j, out) in out.iter_mut().enumerate() {
            let saturating = (0..l.rows).filter(|&r| self.states[r] == RowState::Active).find_map(|r| {
                let bound = qp.pattern.kinds[r] == RowKind::ControlBound;
                qp.row(0, r).find(|&(column, g)| bound && column == l.px() + j && g != 0.0).map(|(_, g)| (r, g))
            });
            if let Some((r, g)) = saturating {
                out.clear();
                out.nu[r] = -1.0 / g;
            } else if direct {
                flat_mut(&mut out.z).fill(0.0);
                flat_mut(&mut out.z)[l.px() + j] = 1.0;
                self.kkt.solve_first_stage(qp, out, held);
            } else {
                term.clear();
                flat_mut(&mut term.z)[l.px() + j] = 1.0;
                if !self.adjoint(qp, term, out) {
                    return false;
                }
            }
        }
        true
    }

    /// Solves the auxiliary problem for the linear term `term.z`. Returns whether it has a solution.
    pub fn adjoint(&mut self, qp: &mut Qp, term: &Point, out: &mut Point) -> bool {
        for (extended, shift) in [(self.kkt.is_extended(), 0.0), (true, 0.0), (true, TIE_BREAK)] {
            self.kkt.set_extended(extended);
            self.set_shift(qp, shift);
            let inertia = self.factor_active(qp);
            // The residuals below are those of the true system, so the shift leaves no error.
            flat_mut(&mut qp.shift).fill(0.0);
            let solved = inertia != Inertia::Singular && self.refine_adjoint(qp, term, out);
            if shift != 0.0 {
                self.kkt.invalidate();
            }
            if solved {
                return true;
            }
        }
        false
    }

    fn refine_adjoint(&mut self, qp: &Qp, term: &Point, out: &mut Point) -> bool {
        let (l, left) = (qp.layout, &mut self.adjoint_left);
        let scaling = &self.scaling;
        // Sizes in the metric of the cost, so that units do not matter.
        let primal = |p: &Point| {
            let entries = flat(&p.z).chunks(l.pz()).flat_map(|z| z.iter().zip(&scaling.curvature));
            entries.map(|(z, c)| z * z * c).sum::<f64>()
        };
        let dual = |p: &Point| {
            let entries = p.nu.chunks(l.rows.max(1)).flat_map(|nu| nu.iter().zip(&scaling.stiffness));
            entries.map(|(nu, s)| nu * nu / s).sum::<f64>()
        };
        self.kkt.force.fill(0.0);
        self.kkt.solve(qp, term, out);
        left.nu.copy_from_slice(&self.kkt.slope);
        for _ in 0..REFINEMENTS {
            for (i, state) in self.states.iter().enumerate() {
                let kept = if *state == RowState::Exceeded { out.nu[i] } else { 0.0 };
                self.kkt.force[i] = self.kkt.weight(i) * left.nu[i] - kept;
            }
            qp.residual(term, out, left);
            self.kkt.solve(qp, left, &mut self.correction);
            out.add(1.0, &self.correction);
            axpy(&mut left.nu, 1.0, &self.kkt.slope);
            // Dependent rows trade multipliers freely, so those settle less tightly.
            let (z, nu) = (primal(out), dual(out));
            if primal(&self.correction) <= 1e-12 * z + 1e-22 * nu && dual(&self.correction) <= 1e-10 * (z + nu) {
                self.kkt.force.fill(0.0);
                return max_abs(flat(&out.lam)).is_finite();
            }
        }
        false
    }
}
