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
mod contraction;

use crate::linalg::{all_finite, flat};
use crate::problem::program::{Condition, source};
use crate::problem::{MixedValues, Program};
use crate::qp::Point;
use crate::sqp::Workspace;
use contraction::{contract, theta_gradient};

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
    /// Whether `theta` enters the dynamics or the rows, so that the adjoints' multipliers count.
    multipliers: bool,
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

impl Sensitivity {
    pub fn new(program: &Program) -> Self {
        let l = program.layout;
        Self {
            by_theta: MixedValues::new(&program.by_theta, l.horizon),
            term: Point::zeros(l),
            adjoints: vec![Point::zeros(l); l.nu],
            multipliers: program.by_theta.entries.iter().flatten().any(|(condition, _)| {
                matches!(condition, Condition::Dynamics(_) | Condition::Row(_))
            }),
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
        if !ws.solver.first_control_adjoints(
            &mut ws.qp,
            &mut self.term,
            &mut self.adjoints,
            self.multipliers,
        ) {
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
    pub fn pull_back(
        &mut self,
        ws: &mut Workspace,
        hessian: Hessian,
        cotangent: &Point,
    ) -> Option<Pullback> {
        self.prepare(ws, hessian);
        let a = &mut self.term;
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
        for (input, terms) in contract(ws, &program.by_reference, &values, a) {
            let (to, width) = match input.array {
                source::X_REF => (&mut out.x_ref, nx),
                _ => (&mut out.u_ref, l.nu),
            };
            terms.each(|t, term| to[t * width + input.offset] += term);
        }
        [&out.x0, &out.theta, &out.x_ref, &out.u_ref].iter().all(|v| all_finite(v)).then_some(out)
    }
}
