//! The OSQP back end. OSQP finds the active set, and the Riccati solver polishes the step on it.

use osqp::{CscMatrix, Problem, Settings};

use super::{Outcome, Point, Qp, RowState, Solver};
use crate::linalg::flat;

/// OSQP's stand-in for no bound.
const FREE: f64 = 1e30;

/// A sparse matrix as `(row, value)` lists, one for each column, filled in row order.
struct Columns(Vec<Vec<(usize, f64)>>);

impl Columns {
    fn push(&mut self, row: usize, column: usize, value: f64) {
        if value != 0.0 {
            self.0[column].push((row, value));
        }
    }

    fn into_csc(self, nrows: usize) -> CscMatrix<'static> {
        let mut indptr = vec![0];
        self.0.iter().for_each(|column| indptr.push(indptr[indptr.len() - 1] + column.len()));
        let (indices, data): (Vec<_>, Vec<_>) = self.0.iter().flatten().copied().unzip();
        let ncols = self.0.len();
        CscMatrix {
            nrows,
            ncols,
            indptr: indptr.into(),
            indices: indices.into(),
            data: data.into(),
        }
    }
}

/// OSQP takes only stage Hessians that are convex by themselves, and aborts on numbers near `FREE`.
fn acceptable(qp: &Qp, base: &Point) -> bool {
    let columns: Vec<usize> = qp.layout.columns().collect();
    let convex = |t| {
        let entry = |i: usize, j: usize| qp.hessian(t, columns[i], columns[j]);
        crate::linalg::is_semidefinite(columns.len(), entry)
    };
    let moderate = |values: &[f64]| crate::linalg::max_abs(values) < 1e-10 * FREE;
    base.parts().into_iter().chain([flat(&qp.h), flat(&qp.f), &qp.g]).all(moderate)
        && (0..qp.layout.stages()).all(convex)
}

/// The rows' states at OSQP's solution, if it finds one.
fn active_set(
    qp: &Qp,
    point: &Point,
    base: &Point,
    states: &mut [RowState],
    patient: bool,
) -> Option<()> {
    let l = qp.layout;
    // The variables are the padded steps, then one slack for each soft row.
    let steps = l.stages() * l.pz();
    let soft = |i: usize| qp.penalty[i][0].is_finite();
    let count = steps + (0..states.len()).filter(|&i| soft(i)).count();
    let (mut p, mut a) = (Columns(vec![Vec::new(); count]), Columns(vec![Vec::new(); count]));
    let (mut q, mut bounds) = (flat(&base.z).to_vec(), Vec::new());
    for t in 0..l.stages() {
        let at = t * l.pz();
        for i in l.columns() {
            (0..=i).for_each(|j| p.push(at + j, at + i, qp.hessian(t, i, j)));
        }
        for i in 0..l.nx {
            if t > 0 {
                let row = qp.dynamics(t - 1, i).iter().enumerate();
                row.for_each(|(j, &f)| a.push(bounds.len(), at - l.pz() + j, f));
            }
            a.push(bounds.len(), at + i, -1.0);
            bounds.push([-flat(&base.lam)[t * l.px() + i]; 2]);
        }
    }
    let mut row_at = Vec::new();
    for i in 0..states.len() {
        let (t, row) = (i / l.rows, bounds.len());
        row_at.push(row);
        for (j, g) in qp.row(t, i % l.rows) {
            a.push(row, t * l.pz() + j, g);
            // The residual holds the present multiplier, and OSQP finds the whole new one.
            q[t * l.pz() + j] -= point.nu[i] * g;
        }
        bounds.push([-FREE, -base.nu[i]]);
        if soft(i) {
            let slack = q.len();
            q.push(qp.penalty[i][0]);
            p.push(slack, slack, qp.penalty[i][1]);
            a.push(row, slack, -1.0);
            a.push(row + 1, slack, 1.0);
            bounds.push([0.0, FREE]);
        }
    }
    let (lower, upper): (Vec<f64>, Vec<f64>) = bounds.iter().map(|b| (b[0], b[1])).unzip();
    // A fixed interval: by default OSQP adapts by the clock, and its result would vary.
    let settings = Settings::default()
        .verbose(false)
        .eps_abs(1e-7)
        .eps_rel(1e-7)
        .max_iter(if patient { 4000 } else { 300 })
        .adaptive_rho_interval(Some(50));
    let (p, a) = (p.into_csc(count), a.into_csc(bounds.len()));
    let mut problem = Problem::new(p, &q, a, &lower, &upper, &settings).ok()?;
    let solution = problem.solve().solution()?;
    let mut slacks = solution.x()[steps..].iter();
    for (i, state) in states.iter_mut().enumerate() {
        let slack = if soft(i) { *slacks.next()? } else { 0.0 };
        *state = match (slack > 1e-6, solution.y()[row_at[i]] > 1e-9) {
            (true, _) => RowState::Exceeded,
            (false, true) => RowState::Active,
            (false, false) => RowState::Inactive,
        };
    }
    Some(())
}

impl Solver {
    /// [`Self::solve`] from OSQP's active set. Where OSQP cannot take the problem or finds no
    /// solution, the last active set stays, and the Riccati solver decides.
    pub fn solve_with_osqp(&mut self, qp: &Qp, point: &Point, base: &Point) -> Outcome {
        if acceptable(qp, base) {
            active_set(qp, point, base, &mut self.states, self.patient);
        }
        self.solve(qp, point, base)
    }
}
