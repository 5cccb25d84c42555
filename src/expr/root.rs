//! The root `w` of a system `F(w, a) = 0`, by Newton's method, with the inverse `M` of `∂F/∂w` there.
//!
//! To the graph, both are inputs that no derivative passes through. Two steps `w ← w − M F(w, a)`
//! in ordinary operations follow them. Those change no value, and have the first and second
//! derivatives that the implicit function theorem gives.

use std::ops::Range;
use std::sync::Arc;

use super::evaluator::Source;
use super::{Evaluator, Function, Graph, Id, Node, Port, Tape};
use crate::error::{Result, ensure};
use crate::limits;
use crate::linalg::{Lu, all_finite};

/// The array in which a tape finds the results of its roots.
pub const RESULTS: usize = 15;
const ITERATIONS: usize = 60;
/// The relative size of the last step. The error that it leaves is far smaller.
const TOLERANCE: f64 = 1e-9;
/// Steps that shrink at this rate need no fresh Jacobian.
const FAST: f64 = 0.1;

/// `F` and `∂F/∂w`, which read `[w; a]`.
#[derive(Debug)]
pub struct System {
    pub unknowns: usize,
    residual: Arc<Tape>,
    jacobian: Arc<Tape>,
}

impl System {
    pub fn new(function: &Function, inputs: usize) -> Result<Self> {
        let n = function.outputs.len();
        ensure!(
            (1..=inputs.min(limits::DIMENSION)).contains(&n),
            "an implicit step has {n} unknowns; the limit is {}",
            limits::DIMENSION
        );
        let nested = function.nodes.iter().any(|node| matches!(node, Node::System(_)));
        ensure!(!nested, "an implicit step must not hold another");
        let mut graph = Graph::new();
        let outputs =
            function.import(&mut graph, ("implicit step", n), |g, node, _| match *node {
                Node::Unknown(i) if i < n => Some(g.input(0, i)),
                Node::X(i) if i < inputs - n => Some(g.input(0, n + i)),
                _ => None,
            })?;
        let unknowns = graph.inputs(0, 0..n);
        let entries = graph.jacobian(&outputs, &unknowns)?;
        let to = |offset| Port { array: 0, offset };
        let residual: Vec<_> = outputs.iter().enumerate().map(|(i, &id)| (id, to(i))).collect();
        let jacobian: Vec<_> = entries.iter().map(|&(i, j, id)| (id, to(i * n + j))).collect();
        let [residual, jacobian] = [residual, jacobian].map(|o| Tape::compile(&graph, &o).into());
        Ok(Self { unknowns: n, residual, jacobian })
    }

    /// The root, and then the rows of `M`.
    pub fn results(&self) -> usize {
        self.unknowns * (self.unknowns + 1)
    }
}

/// One use of a system in a graph.
#[derive(Clone, Debug)]
pub struct Root {
    pub system: Arc<System>,
    /// The guess of `w`, then `a`.
    pub inputs: Vec<Id>,
    /// Where its results start in [`RESULTS`].
    pub first: usize,
}

/// Where Newton's method stands at one stage.
#[derive(Clone)]
struct Progress {
    lu: Lu,
    step: Vec<f64>,
    /// The size of the last full step, and the share of it that was taken.
    size: f64,
    share: f64,
    needs_jacobian: bool,
    done: bool,
}

/// The memory for finding a root at each of a range of stages.
pub struct Newton {
    root: Root,
    stages: Range<usize>,
    evaluators: [Evaluator; 3],
    /// The inputs that the results are for, and those that are being worked on.
    solved: Vec<f64>,
    inputs: Vec<f64>,
    residual: Vec<f64>,
    jacobian: Vec<f64>,
    progress: Vec<Progress>,
}

impl Progress {
    /// Moves `w`, given the residual there, which it overwrites.
    fn advance(&mut self, w: &mut [f64], residual: &mut [f64]) {
        self.lu.solve(residual);
        let relative = |(d, w): (&f64, &f64)| d.abs() / (1.0 + w.abs());
        let size = residual.iter().zip(&*w).map(relative).fold(0.0, f64::max);
        if !all_finite(residual) || (size > 2.0 * self.size && self.share > 1e-3) {
            // The last step went too far: take half of it back.
            self.share *= 0.5;
            w.iter_mut().zip(&self.step).for_each(|(w, d)| *w += self.share * d);
            self.needs_jacobian = true;
            return;
        }
        w.iter_mut().zip(&*residual).for_each(|(w, d)| *w -= d);
        self.step.copy_from_slice(residual);
        self.needs_jacobian = size > FAST * self.size;
        // Tiny steps that no longer shrink are rounding noise.
        self.done = size <= TOLERANCE || (self.needs_jacobian && size <= 1e3 * TOLERANCE);
        (self.size, self.share) = (size, 1.0);
    }
}

impl Newton {
    pub fn new(root: &Root, inputs: &Arc<Tape>, stages: Range<usize>) -> Self {
        let (system, n) = (&root.system, root.system.unknowns);
        let tapes = [inputs, &system.residual, &system.jacobian];
        let rows = |width: usize| vec![0.0; stages.end * width];
        let (lu, step) = (Lu::new(n), vec![0.0; n]);
        let start = Progress { lu, step, size: 0.0, share: 1.0, needs_jacobian: true, done: false };
        Self {
            evaluators: tapes.map(|tape| Evaluator::new(tape, stages.clone())),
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
            (p.size, p.share, p.needs_jacobian, p.done) = (f64::INFINITY, 1.0, !p.done, false);
        }
        for _ in 0..ITERATIONS {
            if self.progress.iter().all(|p| p.done) {
                break;
            }
            self.evaluate(false);
            if self.progress.iter().any(|p| p.needs_jacobian && !p.done) {
                self.evaluate(true);
            }
            for (t, p) in self.stages.clone().zip(&mut self.progress).filter(|(_, p)| !p.done) {
                if p.needs_jacobian {
                    p.lu.factor(&self.jacobian[t * n * n..][..n * n]);
                }
                p.advance(&mut self.inputs[t * width..][..n], &mut self.residual[t * n..][..n]);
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
