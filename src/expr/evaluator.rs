//! Runs a tape over a range of stages: first the search for each root, and then its code.

use std::ops::Range;
use std::sync::Arc;

use super::Tape;
use super::graph::RESULTS;
use super::pass::Passes;
use super::root::Newton;
use super::transfer::{Source, Target};

pub struct Evaluator {
    main: Passes,
    roots: Vec<Newton>,
    /// The results of the roots, a row of `stride` to a stage.
    results: Vec<f64>,
    stride: usize,
}

impl Evaluator {
    pub fn new(tape: &Arc<Tape>, stages: Range<usize>) -> Self {
        let newton = |(root, code): &(_, _)| Newton::new(root, code, stages.clone());
        let roots = tape.roots.iter().map(newton).collect();
        let stride = tape.roots.last().map_or(0, |(root, _)| root.first + root.system.results());
        let results = vec![0.0; stages.end * stride];
        Self { main: Passes::new(&tape.main, stages), roots, results, stride }
    }

    /// Writes the outputs that [`Self::run`] does not.
    pub fn write_fixed(&self, targets: &mut [Target]) {
        self.main.write_fixed(targets);
    }

    pub fn run(&mut self, sources: &[Source], targets: &mut [Target]) {
        self.forget();
        self.run_again(sources, targets);
    }

    pub fn forget(&mut self) {
        self.roots.iter_mut().for_each(Newton::forget);
    }

    /// [`Self::run`], with the search for each root starting at the last. That changes last bits.
    #[inline]
    pub fn run_again(&mut self, sources: &[Source], targets: &mut [Target]) {
        if self.roots.is_empty() {
            self.main.run(sources, targets);
        } else {
            self.pass_with_roots(sources, targets);
        }
    }

    fn pass_with_roots(&mut self, sources: &[Source], targets: &mut [Target]) {
        let (results, stride) = (&mut self.results, self.stride);
        for newton in &mut self.roots {
            newton.load(&with_results(sources, (results, stride)));
            newton.solve(results, stride);
        }
        self.main.run(&with_results(sources, (results, stride)), targets);
    }

    /// [`Self::run_again`] with the roots of `other`, which may have found them already. Its tape must
    /// come from the same graph, and its stages be the same.
    pub fn run_after(&mut self, other: &mut Self, sources: &[Source], targets: &mut [Target]) {
        if self.roots.is_empty() || self.roots.len() != other.roots.len() {
            return self.run(sources, targets);
        }
        let mut trade = |this: &mut Self| {
            std::mem::swap(&mut this.roots, &mut other.roots);
            std::mem::swap(&mut this.results, &mut other.results);
        };
        trade(self);
        self.run_again(sources, targets);
        trade(self);
    }
}

fn with_results<'a>(sources: &[Source<'a>], results: Source<'a>) -> [Source<'a>; RESULTS + 1] {
    std::array::from_fn(|array| sources.get(array).copied().unwrap_or(results))
}
