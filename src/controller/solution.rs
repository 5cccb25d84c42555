//! The result of a solve, and its derivatives.

use ndarray::{Array2, ArrayView2, ShapeBuilder, s};

use super::escape::Traps;
use super::{Controller, Engine, LeadIn};
use crate::error::{Error, Result, Status, ensure_vector};
use crate::linalg::{flat, flat_mut};
use crate::program::Culprit;
use crate::qp::{Point, RowState};
use crate::sensitivity::{Hessian, Pullback};
use crate::sqp::{Iterate, Workspace};

/// A plan, with all that is needed to differentiate it later.
#[derive(Clone)]
pub struct Solution {
    pub(crate) controller: Controller,
    pub(super) iterate: Iterate,
    pub(super) traps: Traps,
    x_ref: Vec<f64>,
    u_ref: Vec<f64>,
    has_prev: bool,
    lead_in: Option<LeadIn>,
    status: Status,
    culprit: Option<Culprit>,
    iterations: usize,
    cost: f64,
}

/// The derivatives of the first control.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Jacobian {
    /// `nu × nx`
    pub du0_dx0: Array2<f64>,
    /// `nu × nu`
    pub du0_du_prev: Array2<f64>,
    /// `nu × P`
    pub du0_dtheta: Array2<f64>,
    /// Whether a constraint is weakly active, so that these hold to one side only.
    pub one_sided: bool,
}

/// `rows × columns` numbers whose rows start `stride` apart.
fn view(data: &[f64], rows: usize, columns: usize, stride: usize) -> ArrayView2<'_, f64> {
    let shape = (rows, columns).strides((if columns == 0 { 0 } else { stride }, 1));
    ArrayView2::from_shape(shape, data).expect("the layout sized the data")
}

impl Solution {
    pub(super) fn new(
        controller: &Controller,
        ws: &mut Workspace,
        (status, traps): (Status, Traps),
        has_prev: bool,
        lead_in: Option<LeadIn>,
    ) -> Self {
        let (status, cost) = match ws.evaluate() {
            Ok(()) => (status, ws.total_cost()),
            Err(not_finite) => {
                (if status == Status::Solved { not_finite } else { status }, f64::NAN)
            }
        };
        let (iterate, iterations) = (ws.iterate.clone(), ws.effort.iterations);
        let (x_ref, u_ref) = ws.stages.references();
        let (x_ref, u_ref) = (x_ref.to_vec(), u_ref.to_vec());
        Self {
            controller: controller.clone(),
            iterate,
            traps,
            x_ref,
            u_ref,
            has_prev,
            lead_in,
            status,
            culprit: ws.culprit,
            iterations,
            cost,
        }
    }

    /// How the solve ended. After a failure the plan is the last iterate.
    pub fn status(&self) -> &Status {
        &self.status
    }

    /// An error unless the solve succeeded.
    pub fn check(&self) -> Result<()> {
        self.status.clone().into_result(None)
    }

    pub(crate) fn advice(&self) -> Option<String> {
        self.controller.advice(&self.status, &self.iterate, self.culprit)
    }

    /// The steps that the solver took.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// The cost of the plan, with the penalties of soft constraints.
    pub fn cost(&self) -> f64 {
        self.cost
    }

    /// The control to apply.
    pub fn u0(&self) -> &[f64] {
        let l = self.controller.program().layout;
        &flat(&self.iterate.point.z)[l.px()..][..l.nu]
    }

    /// The planned states, `(T + 1) × nx`.
    pub fn x(&self) -> ArrayView2<'_, f64> {
        let program = self.controller.program();
        let l = program.layout;
        view(flat(&self.iterate.point.z), l.stages(), program.problem.model.nx(), l.pz())
    }

    /// The planned controls, `T × nu`.
    pub fn u(&self) -> ArrayView2<'_, f64> {
        let l = self.controller.program().layout;
        view(&flat(&self.iterate.point.z)[l.px()..], l.horizon, l.nu, l.pz())
    }

    /// The multipliers of the equations that define `x_0..x_T`, `(T + 1) × nx`.
    pub fn costates(&self) -> ArrayView2<'_, f64> {
        let program = self.controller.program();
        let l = program.layout;
        view(flat(&self.iterate.point.lam), l.stages(), program.problem.model.nx(), l.px())
    }

    /// The multipliers of the constraint rows, `(T + 1) × rows`.
    pub fn multipliers(&self) -> ArrayView2<'_, f64> {
        let l = self.controller.program().layout;
        view(&self.iterate.point.nu, l.stages(), l.rows, l.rows)
    }

    /// Which rows hold the plan back, `(T + 1) × rows`. An exceeded soft row counts.
    pub fn active_set(&self) -> Array2<bool> {
        let l = self.controller.program().layout;
        let active = |(t, r)| self.iterate.states[t * l.rows + r] != RowState::Inactive;
        Array2::from_shape_fn((l.stages(), l.rows), active)
    }

    /// Lends `work` an engine that stands at this solution.
    fn differentiate<T>(&self, work: impl FnOnce(&mut Engine) -> Option<T>) -> Result<T> {
        self.check()?;
        self.controller.with_engine(|engine| {
            let ws = &mut engine.workspace;
            let (x_ref, u_ref) = ws.stages.references();
            x_ref.copy_from_slice(&self.x_ref);
            u_ref.copy_from_slice(&self.u_ref);
            ws.restore(&self.iterate, self.has_prev).or_else(|status| status.into_result(None))?;
            work(engine).ok_or(Error::NoDerivative { step: None })
        })
    }

    /// The derivatives of the first control. A failed solve has none.
    pub fn jacobian(&self, hessian: Hessian) -> Result<Jacobian> {
        let program = self.controller.program();
        let (l, count) = (program.layout, program.tunable);
        let states = program.problem.states();
        self.differentiate(|Engine { workspace, sensitivity }| {
            sensitivity.first_control(workspace, hessian).then(|| {
                let by_state = view(&sensitivity.du0_dx0, l.nu, l.nx, l.nx);
                let by_prev = |(i, j)| by_state.get((i, states + j)).copied().unwrap_or(0.0);
                let jacobian = Jacobian {
                    du0_dx0: by_state.slice(s![.., ..states]).to_owned(),
                    du0_du_prev: Array2::from_shape_fn((l.nu, l.nu), by_prev),
                    du0_dtheta: view(&sensitivity.du0_dtheta, l.nu, count, count).to_owned(),
                    one_sided: sensitivity.one_sided,
                };
                match &self.lead_in {
                    Some(lead_in) => lead_in.slopes(&self.controller, workspace).chain(jacobian),
                    None => jacobian,
                }
            })
        })
    }

    /// The derivatives of `Σ x ∘ self.x() + Σ u ∘ self.u()`, with `x` and `u` given row by row.
    pub fn vjp(&self, x: &[f64], u: &[f64], hessian: Hessian) -> Result<Pullback> {
        let (l, nx) = (self.controller.program().layout, self.x().ncols());
        ensure_vector("x", x, l.stages() * nx)?;
        ensure_vector("u", u, l.horizon * l.nu)?;
        let mut cotangent = Point::zeros(l);
        for (t, z) in flat_mut(&mut cotangent.z).chunks_mut(l.pz()).enumerate() {
            z[..nx].copy_from_slice(&x[t * nx..][..nx]);
            if t < l.horizon {
                z[l.px()..][..l.nu].copy_from_slice(&u[t * l.nu..][..l.nu]);
            }
        }
        self.differentiate(|Engine { workspace, sensitivity }| {
            let found = sensitivity.pull_back(workspace, hessian, &cotangent)?;
            Some(match &self.lead_in {
                Some(lead_in) => lead_in.slopes(&self.controller, workspace).pull_back(found),
                None => found,
            })
        })
    }
}
