//! The QP solver's state, and its fast method for a good guess of the active set.
//!
//! That method is a primal-dual active-set iteration: solve with the guessed rows held, then flip
//! every row that came out wrong. It mostly ends after one factorisation but can cycle, so `central`
//! and then `far` stand behind it.

use super::kkt::Kkt;
use super::riccati::Inertia;
use super::scaling::Scaling;
use super::{Layout, Point, Qp, RowState, for_each_engaged};
use crate::linalg::{all_finite, axpy, flat, flat_mut, for_each_where, wide};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Solved,
    /// The Hessian is not positive definite where the constraints leave room.
    NotConvex,
    /// With the position, `stage · rows + row`, of the row most at fault.
    Infeasible(usize),
    Failed,
}

/// The most changes of the active set, and refinements on one set, before the fast method gives up.
const CHANGES: usize = 10;
const REFINEMENTS: usize = 4;
const MANY_FLIPS: usize = 8;
/// How much worse an unrefined step may be than the last one whose error was measured.
const MARGIN: f64 = 100.0;
/// An active row's weight, over the cost's curvature along it. The leak shrinks with it, but where a
/// row reads a state, rounding grows.
const HOLD: f64 = 1e10;
/// How much larger the penalties are when rows leak: in a second try, and in extended precision.
const SECOND_GAIN: f64 = 1e3;
const EXTENDED_GAIN: f64 = 1e7;

pub struct Solver {
    pub kkt: Kkt,
    /// Whether a hard QP is worth many steps and extended precision.
    pub patient: bool,
    /// How much larger the penalties are in `f64`, and the most that has not drowned a pivot.
    gain: f64,
    most_gain: f64,
    /// For each row of each stage, the weight that would hold it.
    pub(super) holding: Vec<f64>,
    before_flips: Vec<RowState>,
    pub scaling: Scaling,
    pub(super) tolerance: f64,
    /// The guess of the active set on entry, and the solution's on exit.
    pub states: Vec<RowState>,
    pub step: Point,
    /// What remains of the residual after the step. Its rows `g + G dz` are valid on exit.
    pub left: Point,
    /// Whether an adjoint had to treat nearly dependent rows as dependent.
    pub rows_yielded: bool,
    pub(super) correction: Point,
    pub(super) adjoint_left: Point,
    pub(super) central: Vec<super::central::Row>,
    pub(super) far: super::far::Scratch,
    /// A factorisation, and the relative error of an unrefined step with it.
    first_error: (u64, f64),
    /// The factorisation behind the last adjoints of the first control, and their active set.
    pub(super) adjoints_of: (u64, Vec<RowState>),
}

impl Solver {
    pub fn new(l: Layout, tolerance: f64) -> Self {
        Self {
            kkt: Kkt::new(l),
            patient: true,
            gain: 1.0,
            most_gain: SECOND_GAIN,
            holding: vec![0.0; l.stages() * l.rows],
            before_flips: vec![RowState::Inactive; l.stages() * l.rows],
            scaling: Scaling::new(l),
            tolerance,
            states: vec![RowState::Inactive; l.stages() * l.rows],
            step: Point::zeros(l),
            left: Point::zeros(l),
            rows_yielded: false,
            correction: Point::zeros(l),
            adjoint_left: Point::zeros(l),
            central: vec![Default::default(); l.stages() * l.rows],
            far: super::far::Scratch::new(l),
            first_error: (0, 1.0),
            adjoints_of: (0, vec![RowState::Inactive; l.stages() * l.rows]),
        }
    }

    /// Must follow every change to the QP's matrices.
    pub fn invalidate(&mut self) {
        self.kkt.invalidate();
    }

    /// Drops all that was learnt from earlier solves.
    pub fn forget(&mut self) {
        self.kkt.set_extended(false);
        (self.gain, self.most_gain) = (1.0, SECOND_GAIN);
        (self.first_error.0, self.adjoints_of.0, self.rows_yielded) = (0, 0, false);
    }

    /// Adds `relative` times each variable's curvature to the Hessian's diagonal.
    pub fn set_shift(&mut self, qp: &mut Qp, relative: f64) {
        for j in qp.layout.columns() {
            let shift = relative * self.scaling.curvature[j];
            if std::mem::replace(&mut flat_mut(&mut qp.shift)[j], shift) != shift {
                self.kkt.invalidate();
            }
        }
    }

    /// Sets the weights that hold active rows.
    pub(super) fn update_holding(&mut self) {
        let gain = if self.kkt.is_extended() { EXTENDED_GAIN } else { self.gain };
        let weights = self.scaling.stiffness.iter().map(|stiffness| HOLD * gain * stiffness);
        if !weights.clone().zip(&self.holding).all(|(new, old)| new == *old) {
            self.holding.iter_mut().zip(weights.cycle()).for_each(|(old, new)| *old = new);
        }
    }

    /// By how much row `i` may miss its bound: the tolerance, plus the rounding of its terms.
    pub fn allowance(&self, qp: &Qp, i: usize) -> f64 {
        let (t, r) = qp.layout.place(i);
        let terms: f64 = qp.row(t, r).map(|(j, g)| g.abs() * self.scaling.magnitude()[j]).sum();
        self.tolerance * self.scaling.row_unit[r] + 1e-14 * terms
    }

    /// Sets the rows of the linear system from their states, at the end of the step so far.
    pub(super) fn load_rows(&mut self, qp: &Qp, nu: &[f64]) {
        self.update_holding();
        let (change, g, holding) = (&self.step.nu, &self.left.nu, &self.holding);
        self.kkt.set_rows(|weight, force| {
            wide(
                #[inline(always)]
                || {
                    for ((force, nu), change) in force.iter_mut().zip(nu).zip(change) {
                        *force = -(nu + change);
                    }
                },
            );
            for_each_engaged(&self.states, |i| {
                let [linear, quadratic] = qp.penalty[i];
                (weight[i], force[i]) = match self.states[i] {
                    RowState::Active => (holding[i], holding[i] * g[i]),
                    _ => (quadratic, linear + quadratic * g[i] + force[i]),
                };
            });
        });
    }

    /// Flips the rows whose value or multiplier contradicts their state. Returns how many did,
    /// and else whether every active row is met to within its allowance plus `slack`.
    pub(super) fn review_rows(&mut self, qp: &Qp, nu: &[f64], slack: f64) -> (usize, bool) {
        let (mut changed, mut met) = (0, true);
        let mut states = std::mem::take(&mut self.states);
        self.before_flips.copy_from_slice(&states);
        let (before, values) = (&self.before_flips[..], &self.left.nu[..]);
        let unit = |i: usize| self.scaling.row_unit[qp.layout.place(i).1];
        let margin = 1e-3 * self.tolerance;
        for_each_engaged(before, |i| {
            let (state, g, unit) = (before[i], values[i], unit(i));
            let (nu, linear) = (nu[i] + self.step.nu[i], qp.penalty[i][0]);
            let is_inside = g < -margin * unit;
            states[i] = match state {
                RowState::Active if nu < 0.0 => RowState::Inactive,
                RowState::Active if nu > linear => RowState::Exceeded,
                RowState::Exceeded if is_inside && linear == 0.0 => RowState::Inactive,
                RowState::Exceeded if is_inside || linear.is_infinite() => RowState::Active,
                unchanged => unchanged,
            };
            changed += usize::from(states[i] != state);
            if state == RowState::Active && g.abs() > (self.tolerance + slack) * unit {
                met &= g.abs() <= self.allowance(qp, i);
            }
        });
        let exceeds = |g: f64, bound: f64| g > bound || g.is_nan();
        for_each_where(
            values,
            |g| exceeds(g, 0.0),
            |i| {
                if before[i] == RowState::Inactive && exceeds(values[i], margin * unit(i)) {
                    let is_quadratic = qp.penalty[i][0] == 0.0;
                    states[i] = if is_quadratic { RowState::Exceeded } else { RowState::Active };
                    changed += 1;
                }
            },
        );
        self.states = states;
        (changed, met)
    }

    /// Solves the QP at `point`, whose residual is `base`, from the guess in `states`.
    ///
    /// Without `refine`, the step may keep a relative error of about 1e-4, which an outer Newton
    /// iteration removes at no cost.
    pub fn solve_near(&mut self, qp: &Qp, point: &Point, base: &Point, refine: bool) -> Outcome {
        self.kkt.set_extended(false);
        // A nonlinear problem's rows are likely to leak again.
        self.gain = if self.patient { 1.0 } else { self.gain };
        let (mut changes, mut refinements, mut first_size) = (0, 0, 0.0);
        let mut flips = 0;
        while changes <= CHANGES {
            if refinements == 0 {
                self.step.nu.fill(0.0);
                self.left.nu.copy_from_slice(&base.nu);
            }
            self.load_rows(qp, &point.nu);
            let inertia = self.kkt.factor(qp);
            if inertia != Inertia::Positive {
                let rounding = self.gain > 1.0 && (self.patient || inertia == Inertia::Singular);
                if !rounding || self.kkt.is_extended() {
                    return Outcome::NotConvex;
                } else if self.patient {
                    self.kkt.set_extended(true);
                } else {
                    self.most_gain = (self.gain / 10.0).max(1.0);
                    (self.gain, refinements) = (self.most_gain, 0);
                }
                continue;
            }
            if refinements == 0 {
                self.kkt.solve(qp, base, &mut self.step);
            } else {
                qp.residual(base, &self.step, &mut self.left);
                self.kkt.solve(qp, &self.left, &mut self.correction);
                self.step.add(1.0, &self.correction);
            }
            // Whatever is NaN in the system reaches the first multiplier or the last state.
            let (l, step) = (qp.layout, &self.step);
            if !all_finite(flat(&step.lam[..l.xv()]))
                || !all_finite(flat(&step.z[l.horizon * l.zv()..]))
            {
                return Outcome::Failed;
            }
            wide(
                #[inline(always)]
                || axpy(&mut self.left.nu, 1.0, &self.kkt.slope),
            );
            let whole = self.scaling.measure(qp, &point.z, &self.step.z);
            let size = if refinements == 0 { whole } else { self.scaling.size(&self.correction.z) };
            let leaks = changes >= 2 && !self.patient;
            let (changed, met) =
                self.review_rows(qp, &point.nu, if refine { 0.0 } else { 1e-4 * size });
            let error = match refinements {
                0 if self.first_error.0 == self.kkt.factorisations => size * self.first_error.1,
                0 => f64::INFINITY,
                _ => size,
            };
            match refinements {
                0 => first_size = size,
                1 => {
                    self.first_error = (self.kkt.factorisations, MARGIN * size / first_size + 1e-9)
                }
                _ => {}
            }
            if changed > 0 && leaks && refinements == 0 && self.gain < self.most_gain {
                // The flips may come from the leak alone.
                self.states.copy_from_slice(&self.before_flips);
                self.gain = self.most_gain;
            } else if changed > 0 {
                // Many flips that don't get fewer are no convergence.
                if changes >= 1 && changed > MANY_FLIPS && 4 * changed > 3 * flips {
                    break;
                }
                flips = changed;
                (changes, refinements) = (changes + 1, 0);
            } else if met && (!refine || error <= self.tolerance) {
                return Outcome::Solved;
            } else if refinements < REFINEMENTS {
                refinements += 1;
            } else if self.kkt.is_extended() {
                break;
            } else if !met && self.gain < self.most_gain {
                (self.gain, refinements) = (self.most_gain, 0);
            } else {
                self.kkt.set_extended(true);
                refinements = 0;
            }
        }
        Outcome::Failed
    }

    /// Solves the QP accurately, from any guess.
    pub fn solve(&mut self, qp: &Qp, point: &Point, base: &Point) -> Outcome {
        match self.solve_near(qp, point, base, true) {
            Outcome::Solved => Outcome::Solved,
            _ => self.solve_surely(qp, point, base),
        }
    }

    /// Takes over where [`Self::solve_near`] has failed.
    pub fn solve_surely(&mut self, qp: &Qp, point: &Point, base: &Point) -> Outcome {
        let found = self.find_active_set(qp, point, base);
        if found && self.solve_near(qp, point, base, true) == Outcome::Solved {
            return Outcome::Solved;
        }
        self.solve_far(qp, point, base)
    }
}
