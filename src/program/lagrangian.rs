//! The derivatives of one stage's Lagrangian
//!
//! ```text
//! L_t = cost(z_t) + λ_{t+1}ᵀ step(z_t) − λ_tᵀ x_t + ν_tᵀ g(z_t).
//! ```

use std::collections::BTreeMap;

use super::lower::Stage;
use super::{source, target};
use crate::error::Result;
use crate::expr::{Entries, Graph, Id, Op, Port, Seed};
use crate::qp::Layout;

pub type Outputs = Vec<(Id, Port)>;

pub fn to(array: usize, offset: usize) -> Port {
    Port { array, offset }
}

pub struct Matrices {
    /// For `H` and `F`.
    pub outputs: Outputs,
    /// The entries of `G`.
    pub rows: Entries,
    /// The residual, made mostly of the Hessian's own terms. So it needs the whole curvature.
    pub residual: Outputs,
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
        let seeds = this.seeds(g, l, Id::ONE).concat();
        this.gradient = g.gradient(&seeds, &this.z)?;
        Ok(this)
    }

    /// The terms of the cost, the step and the rows, with the multipliers scaled by `share`.
    fn seeds(&self, g: &mut Graph, l: Layout, share: Id) -> [Vec<Seed>; 3] {
        let mut weighted = |values: &[Id], array, first| {
            let seed = |(&value, offset)| {
                let multiplier = g.input(array, offset);
                Seed { value, weight: g.mul(share, multiplier), masked: array == source::NU }
            };
            values.iter().zip(first..).map(seed).collect()
        };
        [
            vec![Seed { value: self.stage.cost, weight: Id::ONE, masked: false }],
            weighted(&self.stage.step, source::LAM, l.px()),
            weighted(&self.stage.rows, source::NU, 0),
        ]
    }

    pub fn residual(&self, g: &mut Graph, l: Layout) -> Outputs {
        self.residual_from(g, l, &self.gradient)
    }

    fn residual_from(&self, g: &mut Graph, l: Layout, gradient: &[Id]) -> Outputs {
        let mut out = vec![(self.stage.cost, to(target::COST, 0))];
        for (&j, &slope) in self.columns.iter().zip(gradient) {
            let lam = if j < l.nx { g.input(source::LAM, j) } else { Id::ZERO };
            out.push((g.sub(slope, lam), to(target::STATIONARITY, j)));
        }
        for (i, &step) in self.stage.step.iter().enumerate() {
            let next = g.input(source::Z, l.pz() + i);
            out.push((g.sub(step, next), to(target::DEFECTS, l.px() + i)));
        }
        out.extend(self.stage.rows.iter().enumerate().map(|(r, &row)| (row, to(target::ROWS, r))));
        out
    }

    pub fn matrices(&self, g: &mut Graph, l: Layout) -> Result<Matrices> {
        let share = g.input(source::CURVATURE, 0);
        let mut seeds = self.seeds(g, l, share);
        let shorter = match g.outer_derivatives(&seeds[1], &self.z)? {
            None => g.lifted_derivatives(&seeds[1], &self.z, l.nx)?,
            found => found,
        };
        if shorter.is_some() {
            seeds[1].clear();
        }
        let [mut dynamics, curvature, slopes] = shorter.unwrap_or_default();
        let mut hessian: BTreeMap<_, _> =
            curvature.into_iter().map(|(i, j, id)| ((i, j), id)).collect();
        let mut all = g.gradient(&seeds.concat(), &self.z)?;
        let (nz, nf, mut rows) = (all.len(), seeds[1].len(), Vec::new());
        all.extend(seeds[1..].iter().flatten().map(|seed| seed.value));
        for (i, j, id) in g.jacobian(&all, &self.z)? {
            if i >= nz + nf {
                rows.push((i - nz - nf, self.columns[j], id));
            } else if i >= nz {
                dynamics.push((i - nz, j, id));
            } else if i >= j {
                let sum = hessian.entry((i, j)).or_insert(Id::ZERO);
                *sum = g.add(*sum, id);
            }
        }
        slopes.into_iter().for_each(|(_, j, id)| all[j] = g.add(all[j], id));
        let pairs = self.residual_from(g, l, &all[..nz]).into_iter().zip(self.residual(g, l));
        let residual = pairs
            .map(|((own, _), (plain, port))| {
                let both_vary = g.value(own).or(g.value(plain)).is_none();
                (if both_vary { own } else { plain }, port)
            })
            .collect();
        let place = |array, row: usize, j: usize| to(array, row * l.pz() + self.columns[j]);
        let hessian =
            hessian.into_iter().map(|((i, j), id)| (id, place(target::H, self.columns[i], j)));
        let dynamics = dynamics.into_iter().map(|(i, j, id)| (id, place(target::F, i, j)));
        Ok(Matrices { outputs: hessian.chain(dynamics).collect(), rows, residual })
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
