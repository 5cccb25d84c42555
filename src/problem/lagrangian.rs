//! The derivatives of one stage's Lagrangian
//!
//! ```text
//! L_t = cost(z_t) + λ_{t+1}ᵀ step(z_t) − λ_tᵀ x_t + ν_tᵀ g(z_t).
//! ```

use std::sync::Arc;

use super::lower::Stage;
use super::program::{Condition, source};
use crate::error::Result;
use crate::expr::{Graph, Id, Port, Seed, Tape};
use crate::qp::Layout;

pub type Outputs = Vec<(Id, Port)>;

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

    /// The outputs for `H` and `F`, and the entries `(row, column, derivative)` of `G`.
    pub fn matrices(&self, g: &mut Graph, l: Layout) -> Result<(Outputs, Vec<(usize, usize, Id)>)> {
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

    pub fn mixed(
        &self,
        g: &mut Graph,
        penalties: &[(usize, [Id; 2])],
        by: &[Port],
    ) -> Result<(Arc<Tape>, Vec<(Condition, Port)>)> {
        let Stage { step, rows, .. } = &self.stage;
        // Each condition's expression, and a factor that is held fixed.
        let stationarity = self.columns.iter().zip(&self.gradient);
        let mut terms: Vec<_> =
            stationarity.map(|(&j, &id)| (Condition::Stationarity(j), id, Id::ONE)).collect();
        terms.extend(step.iter().enumerate().map(|(i, &id)| (Condition::Dynamics(i), id, Id::ONE)));
        terms.extend(rows.iter().enumerate().map(|(r, &id)| (Condition::Row(r), id, Id::ONE)));
        for &(r, [linear, quadratic]) in penalties {
            terms.extend([
                (Condition::Penalty(r), linear, Id::ONE),
                (Condition::Penalty(r), quadratic, rows[r]),
            ]);
        }
        let values: Vec<Id> = terms.iter().map(|term| term.1).collect();
        let inputs: Vec<Id> = by.iter().map(|p| g.input(p.array, p.offset)).collect();
        let (mut out, mut entries) = (Vec::new(), Vec::new());
        for (i, j, id) in g.jacobian(&values, &inputs)? {
            out.push((g.mul(id, terms[i].2), to(0, entries.len())));
            entries.push((terms[i].0, by[j]));
        }
        Ok((Tape::compile(g, &out).into(), entries))
    }
}
