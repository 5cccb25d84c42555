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
use crate::program::{MixedTerms, Program, source};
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
    /// Whether it is sized for the twin of the program.
    smoothed: bool,
    by_theta: MixedTerms,
    by_reference: Option<MixedTerms>,
    excess: Vec<f64>,
    term: Point,
    adjoints: Vec<Point>,
    /// Whether a mixed term reads the adjoints' multipliers, as when `theta` enters the dynamics.
    multipliers: bool,
    /// `nu × nx`, where the states count the previous control if the problem reads it.
    pub du0_dx0: Vec<f64>,
    /// `nu × P`
    pub du0_dtheta: Vec<f64>,
    /// A row for each control.
    pub du0_ddisturbances: Vec<f64>,
    /// One control's derivatives by `theta` and by what is supplied.
    slopes: Vec<f64>,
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
    /// By the `T + 1` state references, row by row, each followed by those of any outputs.
    pub x_ref: Vec<f64>,
    /// By the `T` control references, row by row.
    pub u_ref: Vec<f64>,
    /// Whether a constraint is weakly active, so that these hold to one side only.
    pub one_sided: bool,
}

/// The adjoint's `G z` on the exceeded rows, and zero on the others.
fn excess<'a>(ws: &Workspace, adjoint: &Point, out: &'a mut [f64]) -> &'a [f64] {
    if !ws.stages.program.soft_rows.is_empty() {
        ws.qp.slopes(&adjoint.z, out);
        let rows = out.iter_mut().zip(&ws.solver.states);
        rows.filter(|(_, state)| **state != RowState::Exceeded).for_each(|(slope, _)| *slope = 0.0);
    }
    out
}

impl Sensitivity {
    pub fn new(program: &Program) -> Self {
        let l = program.layout;
        Self {
            smoothed: program.smoothed,
            by_reference: None,
            by_theta: MixedTerms::new(&program.by_theta, l.horizon),
            excess: vec![0.0; l.stages() * l.rows],
            term: Point::zeros(l),
            adjoints: vec![Point::zeros(l); l.nu],
            multipliers: [&program.by_theta, &program.by_reference]
                .iter()
                .flat_map(|mixed| &mixed.tapes)
                .any(|tape| tape.reads(source::ADJOINT_LAM) || tape.reads(source::ADJOINT_NU)),
            du0_dx0: vec![0.0; l.nu * l.nx],
            du0_dtheta: vec![0.0; l.nu * program.tunable],
            du0_ddisturbances: vec![0.0; l.nu * program.problem.disturbances().len()],
            slopes: vec![0.0; program.tunable + program.problem.supplied()],
            one_sided: false,
        }
    }

    /// Sets up the auxiliary problem at the solution in `ws`, whose rows' values are in
    /// `ws.solver.left`.
    fn prepare(&mut self, ws: &mut Workspace, hessian: Hessian) {
        if self.smoothed != ws.stages.program.smoothed {
            *self = Self::new(&ws.stages.program);
        }
        self.by_reference.iter_mut().chain([&mut self.by_theta]).for_each(MixedTerms::invalidate);
        if !(ws.linearised && hessian == Hessian::Exact) {
            ws.linearise(f64::from(hessian == Hessian::Exact));
        }
        self.one_sided = active_set::extract(ws) || self.smoothed;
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
        self.one_sided |= ws.solver.rows_yielded;
        let (nx, count) = (ws.qp.layout.nx, ws.stages.program.tunable);
        let nd = ws.stages.program.problem.disturbances().len();
        for (j, a) in self.adjoints.iter().enumerate() {
            self.du0_dx0[j * nx..][..nx].copy_from_slice(&flat(&a.lam)[..nx]);
            let (adjoint, out) = ((a, excess(ws, a, &mut self.excess)), &mut self.slopes);
            ws.stages.mixed(
                &ws.iterate.point,
                adjoint,
                (&ws.stages.program.by_theta, &mut self.by_theta),
                out,
            );
            if !ws.stages.chain_cost_to_go(out) {
                return false;
            }
            self.du0_dtheta[j * count..][..count].copy_from_slice(&out[..count]);
            self.du0_ddisturbances[j * nd..][..nd].copy_from_slice(&out[count..][..nd]);
        }
        all_finite(&self.du0_dx0) && all_finite(&self.du0_dtheta)
    }

    /// After [`Self::first_control`]: the derivative of control `j` by the references.
    pub fn by_reference(&mut self, ws: &Workspace, j: usize, out: &mut [f64]) {
        let (mixed, a) = (&ws.stages.program.by_reference, &self.adjoints[j]);
        let memory =
            self.by_reference.get_or_insert_with(|| MixedTerms::new(mixed, ws.qp.layout.horizon));
        ws.stages.mixed(
            &ws.iterate.point,
            (a, excess(ws, a, &mut self.excess)),
            (mixed, memory),
            out,
        );
    }

    /// Pulls the `cotangent` of the plan back to the inputs, if the derivative exists. Its `x0` has
    /// the actuators' states too.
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
        let nx = program.problem.states();
        let mut out = Pullback {
            x0: flat(&a.lam)[..nx].to_vec(),
            u_prev: (0..l.nu).map(|j| if l.nx > nx { flat(&a.lam)[nx + j] } else { 0.0 }).collect(),
            one_sided: self.one_sided || ws.solver.rows_yielded,
            theta: self.slopes.clone(),
            x_ref: vec![0.0; l.stages() * program.problem.references() + l.horizon * l.nu],
            u_ref: Vec::new(),
        };
        let (point, adjoint) = (&ws.iterate.point, (&*a, excess(ws, a, &mut self.excess)));
        ws.stages.mixed(point, adjoint, (&program.by_theta, &mut self.by_theta), &mut out.theta);
        ws.stages.chain_cost_to_go(&mut out.theta).then(|| out.theta.truncate(program.tunable))?;
        let memory = &mut MixedTerms::new(&program.by_reference, l.horizon);
        ws.stages.mixed(point, adjoint, (&program.by_reference, memory), &mut out.x_ref);
        out.u_ref = out.x_ref.split_off(l.stages() * program.problem.references());
        [&out.x0, &out.theta, &out.x_ref, &out.u_ref].iter().all(|v| all_finite(v)).then_some(out)
    }
}
