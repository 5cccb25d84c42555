//! Derivatives of a solution, from its optimality conditions alone.
//!
//! On the active set the conditions are equations `R(w, p) = 0` in `w = (z, λ, ν)`, with the
//! symmetric Jacobian `K`. For a cotangent `e` of the plan, the auxiliary problem `K a = −e` gives
//!
//! ```text
//! eᵀ ∂w/∂p = aᵀ ∂R/∂p      for every parameter p at once,      eᵀ ∂w/∂x_0 = a_λ0.
//! ```
//!
//! So the Jacobian of `u_0` takes `nu` solves with one factorisation, whatever the size of `theta`.

mod active_set;

use crate::linalg::{all_finite, flat};
use crate::problem::program::{Condition, Mixed, source};
use crate::problem::{Entry, MixedValues, Program};
use crate::qp::{Point, RowState};
use crate::sqp::Workspace;

/// The Hessian in the auxiliary problem.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Hessian {
    /// That of the Lagrangian, which gives the true derivative.
    #[default]
    Exact,
    /// That of the cost alone, as in the DiffTune-MPC paper.
    GaussNewton,
}

/// The memory for the derivatives of one workspace's solutions.
pub struct Sensitivity {
    by_theta: MixedValues,
    term: Point,
    adjoints: Vec<Point>,
    /// `nu × nx`, where the states count the previous control if the problem reads it.
    pub du0_dx0: Vec<f64>,
    /// `nu × P`
    pub du0_dtheta: Vec<f64>,
    /// Whether a row is weakly active, so that the derivative is one-sided.
    pub one_sided: bool,
}

/// The derivatives of a scalar function of the plan.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pullback {
    /// By the measured state.
    pub x0: Vec<f64>,
    /// By the previous control.
    pub u_prev: Vec<f64>,
    /// By `theta`.
    pub theta: Vec<f64>,
    /// By the `T + 1` state references, row by row.
    pub x_ref: Vec<f64>,
    /// By the `T` control references, row by row.
    pub u_ref: Vec<f64>,
    /// Whether a constraint is weakly active, so that these hold to one side only.
    pub one_sided: bool,
}

/// Calls `add(input, stage, term)` for each term of `aᵀ ∂R/∂input`.
#[inline(always)]
fn contract(ws: &Workspace, mixed: &Mixed, values: &MixedValues, a: &Point, mut add: impl FnMut(crate::expr::Port, usize, f64)) {
    let l = ws.qp.layout;
    let [z, lam, nu] = a.parts();
    for (entries, stages) in mixed.entries.iter().zip([0..l.horizon, l.horizon..l.stages()]) {
        for t in stages {
            let z = &z[t * l.pz()..][..l.pz()];
            for (&(condition, input), value) in entries.iter().zip(&values.values[t * values.width..]) {
                let factor = match condition {
                    Condition::Stationarity(j) => z[j],
                    Condition::Dynamics(i) => lam[(t + 1) * l.px() + i],
                    Condition::Row(r) => nu[t * l.rows + r],
                    Condition::Penalty(r) if ws.solver.states[t * l.rows + r] == RowState::Exceeded => {
                        ws.qp.row(t, r).map(|(j, g)| g * z[j]).sum()
                    }
                    Condition::Penalty(_) => 0.0,
                };
                // A row that does not hold here may be NaN.
                if factor != 0.0 {
                    add(input, t, factor * value);
                }
            }
        }
    }
}

fn theta_gradient(ws: &Workspace, values: &MixedValues, a: &Point, out: &mut [f64]) {
    let program = &*ws.stages.program;
    out.fill(0.0);
    contract(ws, &program.by_theta, values, a, |input, t, term| {
        if input.array == source::VALUES {
            out[input.offset] += term;
        } else if let table = &program.tables[input.offset]
            && let Entry::Value(j) = table[t.min(table.len() - 1)]
            && let Some(entry) = out.get_mut(j)
        {
            *entry += term;
        }
    });
}

impl Sensitivity {
    pub fn new(program: &Program) -> Self {
        let l = program.layout;
        Self {
            by_theta: MixedValues::new(&program.by_theta, l.horizon),
            term: Point::zeros(l),
            adjoints: vec![Point::zeros(l); l.nu],
            du0_dx0: vec![0.0; l.nu * l.nx],
            du0_dtheta: vec![0.0; l.nu * program.tunable],
            one_sided: false,
        }
    }

    /// Sets up the auxiliary problem at the solution in `ws`, whose rows' values are in
    /// `ws.solver.left`.
    fn prepare(&mut self, ws: &mut Workspace, hessian: Hessian) {
        if !(ws.linearised && hessian == Hessian::Exact) {
            ws.linearise(f64::from(hessian == Hessian::Exact));
        }
        self.one_sided = active_set::extract(ws);
        ws.stages.mixed(&ws.iterate.point, &mut self.by_theta);
    }

    /// Computes the Jacobians of `u_0`. Returns whether they exist.
    pub fn first_control(&mut self, ws: &mut Workspace, hessian: Hessian) -> bool {
        self.prepare(ws, hessian);
        if !ws.solver.first_control_adjoints(&mut ws.qp, &mut self.term, &mut self.adjoints) {
            return false;
        }
        let (nx, count) = (ws.qp.layout.nx, ws.stages.program.tunable);
        for (j, a) in self.adjoints.iter().enumerate() {
            self.du0_dx0[j * nx..][..nx].copy_from_slice(&flat(&a.lam)[..nx]);
            theta_gradient(ws, &self.by_theta, a, &mut self.du0_dtheta[j * count..][..count]);
        }
        all_finite(&self.du0_dx0) && all_finite(&self.du0_dtheta)
    }

    /// Pulls the `cotangent` of the plan back to the inputs, if the derivative exists.
    pub fn pull_back(&mut self, ws: &mut Workspace, hessian: Hessian, cotangent: &Point) -> Option<Pullback> {
        self.prepare(ws, hessian);
        let a = &mut self.adjoints[0];
        if !ws.solver.adjoint(&mut ws.qp, cotangent, a) {
            return None;
        }
        let (program, l) = (&*ws.stages.program, ws.qp.layout);
        let nx = program.problem.model.nx();
        let mut out = Pullback {
            x0: flat(&a.lam)[..nx].to_vec(),
            u_prev: (0..l.nu).map(|j| if l.nx > nx { flat(&a.lam)[nx + j] } else { 0.0 }).collect(),
            one_sided: self.one_sided,
            theta: vec![0.0; program.tunable],
            x_ref: vec![0.0; l.stages() * nx],
            u_ref: vec![0.0; l.horizon * l.nu],
        };
        theta_gradient(ws, &self.by_theta, a, &mut out.theta);
        let mut values = MixedValues::new(&program.by_reference, l.horizon);
        ws.stages.mixed(&ws.iterate.point, &mut values);
        contract(ws, &program.by_reference, &values, a, |input, t, term| match input.array {
            source::X_REF => out.x_ref[t * nx + input.offset] += term,
            _ => out.u_ref[t * l.nu + input.offset] += term,
        });
        [&out.x0, &out.theta, &out.x_ref, &out.u_ref].iter().all(|v| all_finite(v)).then_some(out)
    }
}
