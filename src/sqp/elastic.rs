//! The elastic mode, for a linearisation that is infeasible although the problem may not be.
//!
//! The hard rows become soft, with a linear penalty that rises until they are met. If the largest
//! penalty leaves a violation, the problem is infeasible near that plan. Affine rows on the
//! controls stay hard: their linearisation is exact, and a model may be undefined beyond them.

use super::Workspace;
use crate::qp::{RowKind, RowState};

const LEVELS: usize = 4;
const GROWTH: f64 = 50.0;
/// The iterations after which the penalty rises even without convergence.
const PATIENCE: usize = 40;

#[derive(Default)]
pub struct Elastic {
    /// 0 until the mode begins.
    level: usize,
    /// The iteration at which the level began.
    since: usize,
}

impl Elastic {
    pub fn is_due(&self, iterations: usize) -> bool {
        self.level > 0 && iterations >= self.since + PATIENCE
    }
}

impl Workspace {
    fn is_elastic(&self, i: usize) -> bool {
        let r = i % self.qp.layout.rows;
        self.qp.pattern.kinds[r] == RowKind::General
            && self.stages.program.soft_rows.binary_search(&r).is_err()
    }

    fn set_elastic_penalties(&mut self, penalty: impl Fn(&Self, usize) -> f64) {
        for i in 0..self.qp.penalty.len() {
            if self.is_elastic(i) {
                self.qp.penalty[i][0] = penalty(self, i);
            }
        }
    }

    /// Returns whether the mode was off and has rows to soften.
    pub(super) fn begin_elastic(&mut self, elastic: &mut Elastic) -> bool {
        if elastic.level > 0 || !(0..self.qp.layout.rows).any(|r| self.is_elastic(r)) {
            return false;
        }
        *elastic = Elastic { level: 1, since: self.iterations };
        // A multiplier has the units of the root of cost times stiffness.
        self.set_elastic_penalties(|ws, i| {
            let stiffness = ws.solver.scaling.stiffness[i % ws.qp.layout.rows];
            10.0 * (stiffness * (1.0 + ws.cost.abs())).sqrt()
        });
        // Multipliers from nearly infeasible QPs are huge, and would spoil the Hessian.
        let [_, lam, nu] = self.iterate.point.parts_mut();
        lam.fill(0.0);
        nu.fill(0.0);
        self.merit.reset();
        self.evaluate().is_ok()
    }

    /// Raises the penalty, unless it is at its largest.
    pub(super) fn tighten_elastic(&mut self, elastic: &mut Elastic) -> bool {
        *elastic = Elastic { level: elastic.level + 1, since: self.iterations };
        self.set_elastic_penalties(|ws, i| GROWTH * ws.qp.penalty[i][0]);
        elastic.level <= LEVELS
    }

    /// The softened row that is violated most, in the metric of its penalty.
    pub(super) fn worst_hard_row(&self, elastic: &Elastic) -> Option<usize> {
        let g = &self.residual.nu;
        let paid = |i: usize| g[i] * self.qp.penalty[i][0];
        (0..if elastic.level > 0 { g.len() } else { 0 })
            .filter(|&i| self.iterate.states[i] == RowState::Exceeded && self.is_elastic(i))
            .filter(|&i| g[i] > self.solver.allowance(&self.qp, i))
            .max_by(|&a, &b| paid(a).total_cmp(&paid(b)))
    }

    pub(super) fn end_elastic(&mut self, elastic: &Elastic) {
        if elastic.level == 0 {
            return;
        }
        self.set_elastic_penalties(|_, _| f64::INFINITY);
        for i in 0..self.iterate.states.len() {
            if self.iterate.states[i] == RowState::Exceeded && self.is_elastic(i) {
                self.iterate.states[i] = RowState::Active;
            }
        }
    }
}
