//! The derivatives of one stage's Lagrangian
//!
//! ```text
//! L_t = cost(z_t) + λ_{t+1}ᵀ step(z_t) − λ_tᵀ x_t + ν_tᵀ g(z_t).
//! ```

use super::lower::Stage;
use super::source;
use crate::error::Result;
use crate::expr::{Graph, Id, Op, Port, Seed};
use crate::qp::Layout;

pub type Outputs = Vec<(Id, Port)>;
/// `(row, column, derivative)`
type Entries = Vec<(usize, usize, Id)>;

pub fn to(array: usize, offset: usize) -> Port {
    Port { array, offset }
}

/// One stage's expressions with the inputs that they are differentiated by.
pub struct Lagrangian {
    pub stage: Stage,
    columns: Vec<usize>,
    z: Vec<Id>,
    /// The gradient by `z`, without the term `−λ_t`.
    gradient: Vec<Id>,
}

impl Lagrangian {
    pub fn new(g: &mut Graph, l: Layout, stage: Stage) -> Result<Self> {
        let count = if stage.step.is_empty() { l.nx } else { l.nx + l.nu };
        let columns: Vec<usize> = l.columns().take(count).collect();
        let z = columns.iter().map(|&j| g.input(source::Z, j)).collect();
        let mut this = Self { stage, columns, z, gradient: Vec::new() };
        this.gradient = this.weighted_gradient(g, l, Id::ONE)?;
        Ok(this)
    }

    /// The gradient with the multipliers scaled by `share`.
    fn weighted_gradient(&self, g: &mut Graph, l: Layout, share: Id) -> Result<Vec<Id>> {
        let mut seeds = vec![Seed { value: self.stage.cost, weight: Id::ONE, masked: false }];
        let multipliers =
            [(&self.stage.step, source::LAM, l.px()), (&self.stage.rows, source::NU, 0)];
        for (values, array, first) in multipliers {
            for (i, &value) in values.iter().enumerate() {
                let multiplier = g.input(array, first + i);
                seeds.push(Seed {
                    value,
                    weight: g.mul(share, multiplier),
                    masked: array == source::NU,
                });
            }
        }
        g.gradient(&seeds, &self.z)
    }

    pub fn residual(&self, g: &mut Graph, l: Layout) -> Outputs {
        let mut out = vec![(self.stage.cost, to(3, 0))];
        for (&j, &slope) in self.columns.iter().zip(&self.gradient) {
            let lam = if j < l.nx { g.input(source::LAM, j) } else { Id::ZERO };
            out.push((g.sub(slope, lam), to(0, j)));
        }
        for (i, &step) in self.stage.step.iter().enumerate() {
            let next = g.input(source::Z, l.pz() + i);
            out.push((g.sub(step, next), to(1, l.px() + i)));
        }
        out.extend(self.stage.rows.iter().enumerate().map(|(r, &row)| (row, to(2, r))));
        out
    }

    /// The outputs for `H` and `F`, and the entries of `G`.
    pub fn matrices(&self, g: &mut Graph, l: Layout) -> Result<(Outputs, Entries)> {
        let share = g.input(source::CURVATURE, 0);
        let gradient = self.weighted_gradient(g, l, share)?;
        let (nz, nf) = (gradient.len(), self.stage.step.len());
        let all = [&gradient[..], &self.stage.step, &self.stage.rows].concat();
        let (mut out, mut rows) = (Vec::new(), Vec::new());
        for (i, j, id) in g.jacobian(&all, &self.z)? {
            let column = self.columns[j];
            if i >= nz + nf {
                rows.push((i - nz - nf, column, id));
            } else if i >= nz {
                out.push((id, to(1, (i - nz) * l.pz() + column)));
            } else if i >= j {
                out.push((id, to(0, self.columns[i] * l.pz() + column)));
            }
        }
        Ok((out, rows))
    }

    /// The optimality conditions, each weighted by its part of an adjoint.
    pub fn conditions(
        &self,
        g: &mut Graph,
        l: Layout,
        penalties: &[(usize, [Id; 2])],
    ) -> Vec<Seed> {
        let Stage { step, rows, .. } = &self.stage;
        let mut seeds = Vec::new();
        let mut add = |value, weight, masked| seeds.push(Seed { value, weight, masked });
        for (&j, &slope) in self.columns.iter().zip(&self.gradient) {
            add(slope, g.input(source::ADJOINT_Z, j), false);
        }
        for (i, &next) in step.iter().enumerate() {
            add(next, g.input(source::ADJOINT_LAM, l.px() + i), false);
        }
        for (r, &row) in rows.iter().enumerate() {
            add(row, g.input(source::ADJOINT_NU, r), true);
        }
        // An exceeded row's multiplier is `linear + quadratic · g`.
        for &(r, [linear, quadratic]) in penalties {
            let slope = g.input(source::ADJOINT_EXCESS, r);
            add(linear, slope, true);
            add(quadratic, g.op(Op::MaskedMul, &[slope, rows[r]]), true);
        }
        seeds
    }
}
