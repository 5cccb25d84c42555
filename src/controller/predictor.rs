//! Guesses each solution of a closed loop from the ones before.
//!
//! Shifting the last plan carries a transient along, but misses what changes with the plan's end.
//! That miss keeps its shape from step to step. So while the active set stays the same, a
//! polynomial through the last misses, stage by stage, is added to the shifted plan. Its order is
//! the one that would have done best last time, on a sample of the stages.

use crate::linalg::{
    F4, Isa, Kernel, axpy, dispatch, flat, flat_mut, larger, vecmat, vectors, wide, zeros,
};
use crate::program::wraps::far_apart;
use crate::qp::{Layout, Point, RowState, all_inactive, same_states};
use crate::sqp::Workspace;
use crate::sqp::constants::TRUSTED;

/// The misses that are kept.
const KEPT: usize = 8;
const SAMPLED_STAGES: usize = 4;
/// An error below this share of the tolerance needs no higher order.
const AMPLE: f64 = 0.03;

pub struct Predictor {
    /// The last solution after its shift, if the next continues it.
    shifted: Point,
    has_shifted: bool,
    /// A ring of each solution minus the shifted one before, from the `newest` on. So many are `known`.
    misses: Vec<F4>,
    newest: usize,
    known: usize,
    states: Vec<RowState>,
    /// Where the vectors of the sample stand in a plan, and in a stage.
    sample: Vec<[usize; 2]>,
    /// The sample's backward differences: of order 0 (the last miss), 1, 2, ….
    differences: Vec<F4>,
    /// For each vector of the sample, one over its size.
    units: Vec<F4>,
    scratch: Vec<F4>,
}

impl Predictor {
    pub fn new(l: Layout) -> Self {
        let length = l.stages() * (l.zv() + l.xv()) + vectors(l.stages() * l.rows);
        let stages = (1..l.stages()).rev().step_by(l.horizon.div_ceil(SAMPLED_STAGES));
        let sample: Vec<_> =
            stages.flat_map(|t| (0..l.zv()).map(move |v| [t * l.zv() + v, v])).collect();
        Self {
            shifted: Point::zeros(l),
            has_shifted: false,
            misses: zeros(KEPT * length),
            newest: 0,
            known: 0,
            states: vec![RowState::Inactive; l.stages() * l.rows],
            differences: zeros(KEPT * sample.len()),
            units: zeros(sample.len()),
            scratch: zeros(KEPT * sample.len()),
            sample,
        }
    }

    /// Drops the earlier solutions, when the next does not continue them.
    pub fn forget(&mut self) {
        self.has_shifted = false;
        self.states.fill(RowState::Inactive);
    }

    /// Takes in the solution `iterate`, and replaces it with the guess for the next step. That
    /// `shifts` if it is about one stage later.
    pub fn advance(&mut self, ws: &mut Workspace, shifts: bool) {
        let l = ws.qp.layout;
        let mut continues = same_states(&self.states, &ws.iterate.states);
        self.states.copy_from_slice(&ws.iterate.states);
        // One QP solves a linear problem from any point, so only the active set matters there.
        let extrapolates = !ws.stages.program.linear_quadratic;
        if extrapolates {
            let (old, new) = (flat(&self.shifted.z), flat(&ws.iterate.point.z));
            // A model that wraps its own angle makes a stage jump, which is no trend.
            let jumps =
                |&i: &usize| (i..new.len()).step_by(l.pz()).any(|at| far_apart(old[at], new[at]));
            continues &= self.has_shifted && !ws.stages.program.wraps.angles.iter().any(jumps);
            self.known = if continues { KEPT.min(self.known + 1) } else { 0 };
            self.add_miss(&ws.iterate.point);
        }
        if shifts && (extrapolates || !continues) {
            ws.iterate.point.shift(l);
        }
        if shifts && !continues {
            ws.iterate.shift_states(l);
        }
        if extrapolates {
            self.shifted.copy_from(&ws.iterate.point);
            self.has_shifted = true;
        }
        if self.known > 0 {
            dispatch(Extrapolate { predictor: self, ws });
        }
    }

    fn add_miss(&mut self, solution: &Point) {
        self.newest = if self.newest == 0 { KEPT } else { self.newest } - 1;
        let first = self.newest * self.misses.len() / KEPT;
        wide(
            #[inline(always)]
            || {
                let mut row = flat_mut(&mut self.misses[first..]);
                for (new, old) in solution.parts().into_iter().zip(self.shifted.parts()) {
                    for ((miss, new), old) in row.iter_mut().zip(new).zip(old) {
                        *miss = new - old;
                    }
                    row = &mut row[new.len()..];
                }
            },
        );
    }

    /// The largest entry of `values`, a vector for each of the sample, relative to its size.
    #[inline(always)]
    fn size<I: Isa>(&self, isa: I, values: &[F4]) -> f64 {
        let mut most = F4::ZERO;
        for (&value, &unit) in values.iter().zip(&self.units) {
            most = most.zip(isa.mul(value, unit), larger);
        }
        most.0.into_iter().fold(0.0, larger)
    }

    /// Takes in the newest miss, and returns the terms of the polynomial for the next.
    #[inline(always)]
    fn choose<I: Isa>(&mut self, isa: I, tolerance: f64) -> usize {
        let (n, miss) = (self.sample.len(), &self.misses[self.newest * self.misses.len() / KEPT..]);
        std::mem::swap(&mut self.differences, &mut self.scratch);
        for (new, [at, _]) in self.differences.iter_mut().zip(&self.sample) {
            *new = miss[*at];
        }
        // Each new difference is the new one of the order below minus the old one of that order.
        // That of order k is the error that a polynomial of k terms would have had.
        let (mut best, mut error) = (0, self.size(isa, &self.differences));
        for k in 1..self.known {
            if error <= AMPLE * tolerance {
                self.known = k;
                break;
            }
            let (below, own) = self.differences[(k - 1) * n..].split_at_mut(n);
            let old = &self.scratch[(k - 1) * n..];
            for ((own, &below), &old) in own.iter_mut().zip(&*below).zip(old) {
                *own = isa.sub(below, old);
            }
            let own = self.size(isa, &self.differences[k * n..][..n]);
            (best, error) = if own < error { (k, own) } else { (best, error) };
        }
        // The highest order has not been tried, but all below it have gained.
        let terms = if best + 1 == self.known { self.known } else { best };
        if error > TRUSTED { 0 } else { terms }
    }
}

/// The weights of the misses, newest first, in the polynomial through so many.
fn polynomial(terms: usize) -> [f64; KEPT] {
    let mut binomial = -1.0;
    std::array::from_fn(|j| {
        binomial *= -(terms.saturating_sub(j) as f64) / (j + 1) as f64;
        binomial
    })
}

/// Adds the foreseen miss to the shifted plan.
struct Extrapolate<'a> {
    predictor: &'a mut Predictor,
    ws: &'a mut Workspace,
}

impl Kernel for Extrapolate<'_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Self { predictor: p, ws } = self;
        let (length, point) = (p.misses.len() / KEPT, &mut ws.iterate.point);
        let magnitudes: &[F4] = bytemuck::cast_slice(ws.solver.scaling.magnitude());
        for (unit, [_, v]) in p.units.iter_mut().zip(&p.sample) {
            *unit = magnitudes[*v].map(f64::recip);
        }
        let terms = p.choose(isa, ws.tolerance);
        let weights = polynomial(terms);
        let (newer, older) = weights[..terms].split_at(terms.min(KEPT - p.newest));
        let (Point { z, lam, nu }, held) = (point, !all_inactive(&p.states));
        for (weights, first) in [(newer, p.newest), (older, 0)] {
            let misses = &p.misses[first * length..];
            vecmat(isa, weights, (misses, length), z);
            vecmat(isa, weights, (&misses[z.len()..], length), lam);
            for (k, &weight) in weights.iter().enumerate().filter(|_| held) {
                axpy(nu, weight, flat(&misses[k * length + z.len() + lam.len()..]));
            }
        }
    }
}
