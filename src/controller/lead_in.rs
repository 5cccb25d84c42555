//! A single solve of a controller that knows of its actuators. They are at rest, and the state is
//! given, so of its front only the look ahead over the delay is left.

use ndarray::{Array2, ArrayView1, s};

use super::{Controller, Jacobian, Request};
use crate::front::Stencil;
use crate::linalg::axpy;
use crate::program::smooth::{Columns, Duals};
use crate::sensitivity::Pullback;
use crate::sqp::Workspace;

/// The request as it was made.
#[derive(Clone)]
pub struct LeadIn {
    x0: Vec<f64>,
    /// Where the actuators rest, and whether that is `u_prev` and not the first `u_ref`.
    rest: Vec<f64>,
    has_prev: bool,
    references: [Vec<f64>; 2],
}

/// The derivatives of the plan's first state, and how its references follow the request's.
pub struct Slopes {
    by_theta: Array2<f64>,
    by_x0: Array2<f64>,
    by_rest: Array2<f64>,
    has_prev: bool,
    stencils: Option<[Stencil; 2]>,
}

impl LeadIn {
    /// The workspace has the request's references.
    pub fn new(ws: &mut Workspace, request: &Request) -> Self {
        let (nu, (x_ref, u_ref)) = (ws.qp.layout.nu, ws.stages.references());
        Self {
            x0: request.x0.into(),
            rest: request.u_prev.unwrap_or(&u_ref[..nu]).into(),
            has_prev: request.u_prev.is_some(),
            references: [x_ref.into(), u_ref.into()],
        }
    }

    fn run(
        &self,
        controller: &Controller,
        ws: &mut Workspace,
        [x0, rest]: [Duals; 2],
        columns: Columns,
    ) -> (Duals, Option<[Stencil; 2]>) {
        let (x_ref, u_ref) = ws.stages.references();
        x_ref.copy_from_slice(&self.references[0]);
        u_ref.copy_from_slice(&self.references[1]);
        let calm = Duals::zeros(controller.program().problem.disturbances().len(), columns.count);
        let mut front = controller.front(None, columns);
        front.reset(Some(rest), None);
        let stencils = front.look_ahead(ws, x0, &calm);
        (front.state, stencils)
    }

    /// The plan's first state. The workspace gets its references.
    pub fn state(&self, controller: &Controller, ws: &mut Workspace) -> Vec<f64> {
        let given = [&self.x0, &self.rest].map(|values| Columns::VALUES.constants(values));
        self.run(controller, ws, given, Columns::VALUES).0.column(0)
    }

    pub fn slopes(&self, controller: &Controller, ws: &mut Workspace) -> Slopes {
        let x0 = 1 + controller.theta().len();
        let rest = x0 + self.x0.len();
        let columns = Columns { count: rest + self.rest.len(), by_theta: true };
        let given = [columns.variables(&self.x0, x0), columns.variables(&self.rest, rest)];
        let (state, stencils) = self.run(controller, ws, given, columns);
        let all = Array2::from_shape_fn((state.rows(), columns.count), |at| state[at]);
        let [by_theta, by_x0, by_rest] =
            [1..x0, x0..rest, rest..columns.count].map(|part| all.slice(s![.., part]).to_owned());
        Slopes { by_theta, by_x0, by_rest, has_prev: self.has_prev, stencils }
    }
}

impl Slopes {
    /// From derivatives by the plan's first state to those by the request.
    pub fn chain(&self, mut jacobian: Jacobian) -> Jacobian {
        jacobian.du0_dtheta += &product(&jacobian.du0_dx0, &self.by_theta);
        if self.has_prev {
            jacobian.du0_du_prev += &product(&jacobian.du0_dx0, &self.by_rest);
        }
        Jacobian { du0_dx0: product(&jacobian.du0_dx0, &self.by_x0), ..jacobian }
    }

    /// Likewise, and from those by the plan's references.
    pub fn pull_back(&self, mut found: Pullback) -> Pullback {
        for (stencil, rows) in
            self.stencils.iter().flatten().zip([&mut found.x_ref, &mut found.u_ref])
        {
            let by_plan = std::mem::replace(rows, vec![0.0; rows.len()]);
            stencil.iter().for_each(|&(to, from, factor)| rows[from] += factor * by_plan[to]);
        }
        let [theta, x0, rest] = [&self.by_theta, &self.by_x0, &self.by_rest]
            .map(|slopes| ArrayView1::from(&found.x0).dot(slopes).to_vec());
        axpy(&mut found.theta, 1.0, &theta);
        axpy(if self.has_prev { &mut found.u_prev } else { &mut found.u_ref }, 1.0, &rest);
        Pullback { x0, ..found }
    }
}

/// `ndarray`'s own would call BLAS whenever another crate of the build turns that on.
fn product(left: &Array2<f64>, right: &Array2<f64>) -> Array2<f64> {
    let entry = |(i, j)| left.row(i).iter().zip(right.column(j)).map(|(a, b)| a * b).sum();
    Array2::from_shape_fn((left.nrows(), right.ncols()), entry)
}
