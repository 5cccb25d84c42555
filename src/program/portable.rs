//! A problem as straight-line functions of one stage, for a solver in another language.
//!
//! Nothing is padded. They read the arrays of [`source`], where `LAM` is the next stage's.

use super::lagrangian::{Outputs, to};
use super::lower::{Entry, Lowered, Stage};
use super::{Program, source};
use crate::error::{Result, ensure};
use crate::expr::{Entries, Graph, Id, Listing, Node, Port, Seed, Tape};
use crate::qp::{Layout, RowKind};

/// The arrays that the functions write.
mod written {
    pub const COST: usize = 0;
    pub const NEXT: usize = 1;
    pub const ROWS: usize = 2;
    pub const GRADIENT: usize = 3;
    /// `Fᵀ`, dense.
    pub const DYNAMICS: usize = 4;
    /// The entries of `G` and of `H`, in the order of their patterns.
    pub const SLOPES: usize = 5;
    pub const HESSIAN: usize = 6;
}

#[cfg_attr(feature = "python", derive(pyo3::IntoPyObject))]
pub struct Portable {
    /// With the previous control, if the problem reads it.
    pub states: usize,
    /// The values, their derivatives with the cost's Hessian, and the curvature of the dynamics and
    /// the rows: each for the stages `0..T` and for the last. Then the prices and the bounds.
    pub functions: Vec<Listing>,
    /// `(row, column)`
    pub slopes: Vec<(usize, usize)>,
    pub hessian: Vec<(usize, usize)>,
    /// For each row, whether it is affine in the controls alone.
    pub on_controls: Vec<bool>,
    pub unused_rows: Vec<usize>,
    pub rate_rows: Vec<usize>,
    /// For each stage-wise input and stage: the parameter entry that it is, or else its value.
    pub tables: Vec<Vec<(Option<usize>, f64)>>,
    pub angles: Vec<usize>,
    pub quaternions: Vec<[usize; 4]>,
    pub quadratic: bool,
}

struct Derived {
    values: Outputs,
    /// Those whose place needs no pattern.
    dense: Outputs,
    slopes: Entries,
    hessians: [Entries; 2],
}

fn derive(g: &mut Graph, l: Layout, stage: &Stage) -> Result<Derived> {
    let count = if stage.step.is_empty() { l.nx } else { l.nx + l.nu };
    let z: Vec<Id> = l.columns().take(count).map(|j| g.input(source::Z, j)).collect();
    let placed = |ids: &[Id], array| -> Outputs {
        ids.iter().zip(0..).map(|(&id, i)| (id, to(array, i))).collect()
    };
    let values = [
        (&[stage.cost][..], written::COST),
        (&stage.step, written::NEXT),
        (&stage.rows, written::ROWS),
    ];
    let values: Outputs = values.into_iter().flat_map(|(ids, array)| placed(ids, array)).collect();

    let gradient = g.gradient(&[Seed { value: stage.cost, weight: Id::ONE, masked: false }], &z)?;
    let mut dense = [values.clone(), placed(&gradient, written::GRADIENT)].concat();
    let dynamics = g.jacobian(&stage.step, &z)?.into_iter();
    dense.extend(dynamics.map(|(i, j, id)| (id, to(written::DYNAMICS, j * l.nx + i))));

    let mut seeds = Vec::new();
    for (ids, array) in [(&stage.step, source::LAM), (&stage.rows, source::NU)] {
        for (i, &value) in ids.iter().enumerate() {
            seeds.push(Seed { value, weight: g.input(array, i), masked: array == source::NU });
        }
    }
    let weighted = g.gradient(&seeds, &z)?;
    let mut hessians = [g.jacobian(&gradient, &z)?, g.jacobian(&weighted, &z)?];
    hessians.iter_mut().for_each(|entries| entries.retain(|e| e.0 >= e.1));
    Ok(Derived { values, dense, slopes: g.jacobian(&stage.rows, &z)?, hessians })
}

fn pattern<'a>(entries: impl Iterator<Item = &'a Entries>) -> Vec<(usize, usize)> {
    let mut pattern: Vec<_> = entries.flatten().map(|e| (e.0, e.1)).collect();
    pattern.sort_unstable();
    pattern.dedup();
    pattern
}

fn sparse(entries: &Entries, pattern: &[(usize, usize)], array: usize) -> Outputs {
    entries
        .iter()
        .map(|&(i, j, id)| (id, to(array, pattern.partition_point(|&e| e < (i, j)))))
        .collect()
}

impl Program {
    /// For plans that begin in so many seconds.
    pub fn portable(&self, lead: f64) -> Result<Portable> {
        let implicit = self.problem.model.step.nodes.iter().any(|n| matches!(n, Node::Root(_)));
        ensure!(
            !implicit,
            "an implicit model (Model.implicit, or integrator=\"radau\") cannot be exported; state \
             it with \"rk4\" and enough substeps"
        );
        let (l, mut lowered) = (self.layout, Lowered::new(&self.problem, self.layout));
        // In the order of the program's own lowering, so that the stage-wise inputs are the same.
        lowered.penalties()?;
        let stages = [lowered.stage(false)?, lowered.stage(true)?];
        let g = &mut lowered.graph;
        let both = [derive(g, l, &stages[0])?, derive(g, l, &stages[1])?];
        let slopes = pattern(both.iter().map(|d| &d.slopes));
        let hessian = pattern(both.iter().flat_map(|d| &d.hessians));
        let derivatives = |d: &Derived| {
            let cost = sparse(&d.hessians[0], &hessian, written::HESSIAN);
            [d.dense.clone(), sparse(&d.slopes, &slopes, written::SLOPES), cost].concat()
        };
        let curvature = |d: &Derived| sparse(&d.hessians[1], &hessian, written::HESSIAN);
        let outputs = [
            both.each_ref().map(|d| d.values.clone()),
            both.each_ref().map(derivatives),
            both.each_ref().map(curvature),
        ];
        let unpadded = |port: Port| match port.array == source::Z && port.offset >= l.px() {
            true => port.offset - l.px() + l.nx,
            false => port.offset,
        };
        let mut functions: Vec<_> =
            outputs.iter().flatten().map(|o| Tape::compile(g, o).listing(unpadded)).collect();
        functions.extend([&self.penalties, &self.bounds].map(|tape| tape.listing(unpadded)));
        let entry = |table: &[Entry], t: usize| match self.entry_at(table, t, lead) {
            Entry::Constant(value) => (None, value),
            Entry::Value(j) => (Some(j), 0.0),
        };
        Ok(Portable {
            states: l.nx,
            functions,
            slopes,
            hessian,
            on_controls: self.pattern.kinds.iter().map(|kind| *kind != RowKind::General).collect(),
            unused_rows: self.unused_rows.clone(),
            rate_rows: self.rate_rows.clone(),
            tables: self
                .tables
                .iter()
                .map(|table| (0..l.stages()).map(|t| entry(table, t)).collect())
                .collect(),
            angles: self.wraps.angles.clone(),
            quaternions: self.wraps.quaternions.clone(),
            quadratic: self.linear_quadratic,
        })
    }
}
