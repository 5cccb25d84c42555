//! Rough sizes of the variables and rows, which make penalties and shifts independent of units.

use std::ops::{Add, Div};

use super::{Layout, Qp};
use crate::linalg::{F4, flat, larger, wide, zeros};

/// How many steps of the dynamics pass a state's weight on to what drives it.
const REACH: usize = 4;

/// A variable counts as small if moving it by this much, in the metric of the cost, is less than 1.
const UNIT_MOVE: f64 = 100.0;

pub struct Scaling {
    /// For each variable, the cost's curvature along it.
    pub curvature: Vec<f64>,
    /// For each row, the cost's curvature along it.
    pub stiffness: Vec<f64>,
    /// For each variable, its unit plus its largest magnitude in the plan.
    magnitude: Vec<F4>,
    /// 1, or less for a variable so small that tolerances would otherwise swallow it.
    unit: Vec<f64>,
    /// For each row, the size of its terms; and 1 or that, if it is less.
    pub row_size: Vec<f64>,
    pub row_unit: Vec<f64>,
    /// For each entry of `G`, its largest magnitude over the stages.
    slopes: Vec<f64>,
    /// For each variable, the largest entry of the Hessian's diagonal.
    pub own: Vec<f64>,
    previous: Vec<f64>,
    /// The largest `F_ij²` over the stages.
    coupling: Vec<f64>,
}

impl Scaling {
    pub fn new(l: Layout) -> Self {
        Self {
            unit: vec![1.0; l.pz()],
            row_size: vec![1.0; l.rows],
            row_unit: vec![1.0; l.rows],
            slopes: Vec::new(),
            curvature: vec![0.0; l.pz()],
            stiffness: vec![0.0; l.rows],
            magnitude: zeros(l.zv()),
            own: vec![0.0; l.pz()],
            previous: vec![0.0; l.pz()],
            coupling: vec![0.0; l.nx * l.pz()],
        }
    }

    /// Estimates the curvatures from the diagonal of `H + Fᵀ H F + …`.
    pub fn update(&mut self, qp: &Qp) {
        let (l, pz) = (qp.layout, qp.layout.pz());
        for j in l.columns() {
            let diagonal = (0..l.stages()).map(|t| flat(&qp.h)[(t * pz + j) * pz + j].abs());
            self.own[j] = diagonal.fold(0.0, f64::max);
        }
        self.coupling.fill(0.0);
        wide(
            #[inline(always)]
            || {
                for f in flat(&qp.f).chunks_exact(l.px() * pz) {
                    self.coupling.iter_mut().zip(f).for_each(|(c, f)| *c = larger(*c, f * f));
                }
            },
        );
        self.curvature.copy_from_slice(&self.own);
        for _ in 0..REACH {
            self.previous.copy_from_slice(&self.curvature);
            for j in l.columns() {
                let passed = (0..l.nx).map(|i| self.coupling[i * pz + j] * self.previous[i]);
                self.curvature[j] = self.own[j] + passed.sum::<f64>();
            }
        }
        let positive = self.curvature.iter().copied().filter(|c| c.is_normal());
        let least = positive.reduce(f64::min).unwrap_or(1.0);
        self.curvature.iter_mut().filter(|c| !c.is_normal()).for_each(|c| *c = least);
        for j in l.columns() {
            self.unit[j] = (UNIT_MOVE / self.curvature[j].sqrt()).min(1.0);
        }
        let count = qp.pattern.entries.len();
        self.slopes.clear();
        self.slopes
            .extend((0..count).map(|e| qp.g[e..].iter().step_by(count).copied().fold(0.0, larger)));
        self.update_rows(qp);
    }

    /// One over the cost's curvature along a row at one stage.
    pub fn compliance(&self, qp: &Qp, t: usize, r: usize) -> f64 {
        qp.row(t, r).map(|(j, g)| g * g / self.curvature[j]).sum()
    }

    /// Takes the rows' stiffness from the curvatures.
    pub fn update_rows(&mut self, qp: &Qp) {
        let (l, least) = (qp.layout, self.curvature.iter().copied().fold(f64::INFINITY, f64::min));
        for r in 0..l.rows {
            let largest = (0..l.stages()).map(|t| self.compliance(qp, t, r)).fold(0.0, f64::max);
            self.stiffness[r] = if largest > 1e-100 { 1.0 / largest } else { least };
        }
    }

    pub fn magnitude(&self) -> &[f64] {
        flat(&self.magnitude)
    }

    /// Takes the magnitudes from the plan `z + step`, and returns the [`Self::size`] of that step.
    pub fn measure(&mut self, qp: &Qp, z: &[F4], step: &[F4]) -> f64 {
        let (zv, units) = (self.magnitude.len(), self.unit.as_chunks().0);
        let size = wide(
            #[inline(always)]
            || {
                let mut size = F4::ZERO;
                for (v, (magnitude, &unit)) in self.magnitude.iter_mut().zip(units).enumerate() {
                    let [mut reached, mut moved] = [F4::ZERO; 2];
                    for (z, step) in z.chunks_exact(zv).zip(step.chunks_exact(zv)) {
                        reached = reached.zip(z[v].zip(step[v], f64::add), larger);
                        moved = moved.zip(step[v], larger);
                    }
                    *magnitude = reached.zip(F4(unit), f64::add);
                    size = size.zip(moved.zip(*magnitude, f64::div), larger);
                }
                size.0.into_iter().fold(0.0, larger)
            },
        );
        let magnitude = flat(&self.magnitude);
        self.row_unit.fill(0.0);
        for (&(r, column), slope) in qp.pattern.entries.iter().zip(&self.slopes) {
            self.row_unit[r] += slope * magnitude[column];
        }
        for (unit, size) in self.row_unit.iter_mut().zip(&mut self.row_size) {
            *size = if *unit >= 1e-100 { *unit } else { 1.0 };
            *unit = size.min(1.0);
        }
        size
    }

    /// The largest entry of `step`, each relative to its variable's magnitude.
    pub fn size(&self, step: &[F4]) -> f64 {
        let zv = self.magnitude.len();
        wide(
            #[inline(always)]
            || {
                let mut size = F4::ZERO;
                for (v, magnitude) in self.magnitude.iter().enumerate() {
                    let mut moved = F4::ZERO;
                    for step in step.chunks_exact(zv) {
                        moved = moved.zip(step[v], larger);
                    }
                    size = size.zip(moved.zip(*magnitude, f64::div), larger);
                }
                size.0.into_iter().fold(0.0, larger)
            },
        )
    }
}
