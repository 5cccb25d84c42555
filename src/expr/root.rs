//! The root `w` of a system `F(w, a) = 0`, by Newton's method, with the inverse `M` of `∂F/∂w` there.
//!
//! To the graph, both are inputs that no derivative passes through. Two steps `w ← w − M F(w, a)`
//! in ordinary operations follow them. Those change no value, and have the first and second
//! derivatives that the implicit function theorem gives.

use std::ops::Range;
use std::sync::Arc;

use super::graph::Root;
use super::pass::{Compiled, Passes};
use super::transfer::Source;
use crate::linalg::{Lu, all_finite};

const ITERATIONS: usize = 100;
/// The relative size of the last step. The error that it leaves is far smaller.
const TOLERANCE: f64 = 1e-9;
/// Steps that shrink at this rate need no fresh Jacobian.
const FAST: f64 = 0.1;

#[derive(Clone, Copy, PartialEq)]
enum Next {
    /// There is no step to judge.
    Start,
    Refresh,
    Reuse,
    /// For the residual after a shorter step.
    Wait,
}

/// Where Newton's method stands at one stage.
#[derive(Clone)]
struct Progress {
    lu: Lu,
    step: Vec<f64>,
    correction: Vec<f64>,
    /// The size of the last full step, and the share of it that was taken.
    size: f64,
    share: f64,
    /// Whether that step had the Jacobian of its own start.
    is_fresh: bool,
    next: Next,
    done: bool,
}

/// The memory for finding a root at each of a range of stages.
pub struct Newton {
    root: Root,
    stages: Range<usize>,
    evaluators: [Passes; 3],
    /// The inputs that the results are for, and those that are being worked on.
    solved: Vec<f64>,
    inputs: Vec<f64>,
    residual: Vec<f64>,
    jacobian: Vec<f64>,
    progress: Vec<Progress>,
}

impl Progress {
    /// The size of a correction, relative to where the last step began.
    fn size_of(&self, correction: &[f64], w: &[f64]) -> f64 {
        let entries = correction.iter().zip(w).zip(&self.step);
        let sizes = entries.map(|((d, w), step)| d.abs() / (1.0 + (w + self.share * step).abs()));
        if all_finite(correction) { sizes.fold(0.0, f64::max) } else { f64::INFINITY }
    }

    /// Judges the last step by the correction that its own Jacobian gives for the `residual` that it
    /// has left (Deuflhard's natural monotonicity). Part of a step that made things worse is taken back.
    fn review(&mut self, w: &mut [f64], residual: &[f64]) {
        self.correction.copy_from_slice(residual);
        if self.next == Next::Start {
            self.next = Next::Refresh;
            return;
        }
        self.lu.solve(&mut self.correction);
        let size = self.size_of(&self.correction, w);
        self.next = if size.is_finite() && size <= FAST * self.size && self.share == 1.0 {
            Next::Reuse
        } else if size < self.size || size <= 1e3 * TOLERANCE {
            Next::Refresh
        } else {
            // An old Jacobian may not even point downhill, so its step is undone.
            let kept = if self.is_fresh { 0.5 * self.share } else { 0.0 };
            w.iter_mut().zip(&self.step).for_each(|(w, d)| *w += (self.share - kept) * d);
            self.share = kept;
            if self.is_fresh { Next::Wait } else { Next::Start }
        };
    }

    /// Takes the next step, with the `jacobian` at `w` if it is due.
    fn advance(&mut self, w: &mut [f64], residual: &[f64], jacobian: &[f64]) {
        match self.next {
            Next::Wait | Next::Start => return,
            Next::Reuse => {}
            Next::Refresh => {
                self.lu.factor(jacobian);
                self.correction.copy_from_slice(residual);
                self.lu.solve(&mut self.correction);
            }
        }
        (self.is_fresh, self.share) = (self.next == Next::Refresh, 0.0);
        let size = self.size_of(&self.correction, w);
        // Tiny steps that no longer shrink are rounding noise.
        self.done = size <= TOLERANCE || (self.is_fresh && size <= 1e3 * TOLERANCE);
        if size.is_finite() {
            w.iter_mut().zip(&self.correction).for_each(|(w, d)| *w -= d);
            self.step.copy_from_slice(&self.correction);
            (self.size, self.share) = (size, 1.0);
        }
    }
}

impl Newton {
    pub fn new(root: &Root, code: &[Arc<Compiled>; 3], stages: Range<usize>) -> Self {
        let n = root.system.unknowns;
        let rows = |width: usize| vec![0.0; stages.end * width];
        let (lu, step) = (Lu::new(n), vec![0.0; n]);
        let (correction, next) = (step.clone(), Next::Start);
        let start = Progress {
            lu,
            step,
            correction,
            size: 0.0,
            share: 1.0,
            is_fresh: false,
            next,
            done: false,
        };
        Self {
            evaluators: code.each_ref().map(|code| Passes::new(code, stages.clone())),
            solved: vec![f64::NAN; stages.end * root.inputs.len()],
            inputs: rows(root.inputs.len()),
            residual: rows(n),
            jacobian: rows(n * n),
            progress: vec![start; stages.len()],
            root: root.clone(),
            stages,
        }
    }

    /// Makes the next roots independent of the last, from which they otherwise start.
    pub fn forget(&mut self) {
        self.solved.fill(f64::NAN);
        self.progress.iter_mut().for_each(|p| p.done = false);
    }

    /// Evaluates the guess and the arguments.
    pub fn load(&mut self, sources: &[Source]) {
        let targets = &mut [(&mut self.inputs[..], self.root.inputs.len())];
        self.evaluators[0].write_fixed(targets);
        self.evaluators[0].run(sources, targets);
    }

    fn evaluate(&mut self, jacobian: bool) {
        let n = self.root.system.unknowns;
        let (evaluator, target) = match jacobian {
            false => (&mut self.evaluators[1], (&mut self.residual[..], n)),
            true => (&mut self.evaluators[2], (&mut self.jacobian[..], n * n)),
        };
        let targets = &mut [target];
        evaluator.write_fixed(targets);
        evaluator.run(&[(&self.inputs, self.root.inputs.len())], targets);
    }

    /// Writes the results of each stage, or NaN where there is no root.
    pub fn solve(&mut self, results: &mut [f64], stride: usize) {
        let (n, width) = (self.root.system.unknowns, self.root.inputs.len());
        if self.solved == self.inputs {
            return;
        }
        self.solved.copy_from_slice(&self.inputs);
        for (t, p) in self.stages.clone().zip(&mut self.progress) {
            let (w, last) =
                (&mut self.inputs[t * width..][..n], &results[t * stride + self.root.first..]);
            // From the last root, the way back leads to the guess.
            for ((w, step), last) in w.iter_mut().zip(&mut p.step).zip(last) {
                let start = if p.done { *last } else { *w };
                (*w, *step) = (start, *w - start);
            }
            p.next = if p.done { Next::Reuse } else { Next::Start };
            (p.size, p.share, p.is_fresh, p.done) = (f64::INFINITY, 1.0, false, false);
        }
        for _ in 0..ITERATIONS {
            if self.progress.iter().all(|p| p.done) {
                break;
            }
            self.evaluate(false);
            for (t, p) in self.stages.clone().zip(&mut self.progress).filter(|(_, p)| !p.done) {
                p.review(&mut self.inputs[t * width..][..n], &self.residual[t * n..][..n]);
            }
            if self.progress.iter().any(|p| p.next == Next::Refresh && !p.done) {
                self.evaluate(true);
            }
            for (t, p) in self.stages.clone().zip(&mut self.progress).filter(|(_, p)| !p.done) {
                let (residual, jacobian) =
                    (&self.residual[t * n..][..n], &self.jacobian[t * n * n..]);
                p.advance(&mut self.inputs[t * width..][..n], residual, &jacobian[..n * n]);
            }
        }
        self.evaluate(true);
        for (t, p) in self.stages.clone().zip(&mut self.progress) {
            let out = &mut results[t * stride + self.root.first..][..n * (n + 1)];
            out[..n].copy_from_slice(&self.inputs[t * width..][..n]);
            p.lu.factor(&self.jacobian[t * n * n..][..n * n]);
            p.lu.invert(&mut out[n..]);
            if !p.done {
                out.fill(f64::NAN);
            }
        }
    }
}
