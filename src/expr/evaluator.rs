//! Runs a tape over a range of stages, one stage to a lane.

use std::ops::Range;
use std::sync::Arc;

use super::Tape;
use super::interpreter::execute;
use super::jit::{Machine, Rows};
use super::root::{Newton, RESULTS};
use super::transfer::Batches;
use crate::linalg::{Aligned, F4, Isa, Kernel, dispatch, zeros};

/// An array that a tape reads, and the distance between its stages.
pub type Source<'a> = (&'a [f64], usize);
/// An array that a tape writes, and the distance between its stages, which must not overlap.
pub type Target<'a> = (&'a mut [f64], usize);

/// The vectors per slot when more than four stages are interpreted. Three spread the cost of
/// decoding an instruction over twelve stages.
const WIDE: usize = 3;
/// The slots of all sets may take half the first-level cache, or as many bytes as the code has. Each
/// further set spares one fetch of the whole code.
const LEAST_ROOM: usize = 1 << 14;

/// A tape with the memory to run it on a fixed range of stages.
pub struct Evaluator {
    tape: Arc<Tape>,
    stages: Range<usize>,
    /// Vectors per slot.
    width: usize,
    /// Machine code runs piece by piece on this many sets of slots, each for four stages to a vector.
    sets: usize,
    slots: Aligned,
    /// Scratch for machine code.
    arrays: Vec<Rows>,
    roots: Vec<Newton>,
    /// The results of the roots, a row to a stage.
    results: Vec<f64>,
}

impl Evaluator {
    pub fn new(tape: &Arc<Tape>, stages: Range<usize>) -> Self {
        let interpreted = if stages.len() > 4 { WIDE } else { 1 };
        let width = tape.machine.as_ref().map_or(interpreted, |machine| machine.width);
        let room = tape.machine.as_ref().map_or(0, |machine| machine.bytes().max(LEAST_ROOM));
        let sets = room / (tape.slots * width * size_of::<F4>());
        let mut slots = zeros(tape.slots * width);
        for &(slot, value) in &tape.constants {
            slots[slot as usize * width..][..width].fill(F4::splat(value));
        }
        let sets = sets.min(stages.len().div_ceil(4 * width)).max(1);
        let slots = Aligned::from(slots.repeat(sets));
        let newton = |(root, inputs): &(_, _)| Newton::new(root, inputs, stages.clone());
        let roots = tape.roots.iter().map(newton).collect();
        let row = tape.roots.last().map_or(0, |(root, _)| root.first + root.system.results());
        let results = vec![0.0; stages.end * row];
        let arrays = vec![Rows::default(); tape.inputs.len() + tape.outputs.len()];
        Self { tape: Arc::clone(tape), stages, width, sets, slots, arrays, roots, results }
    }

    /// Writes the outputs that [`Self::run`] does not: the constants that complete no vector.
    pub fn write_fixed(&self, targets: &mut [Target]) {
        for &(value, port) in &self.tape.fixed {
            let (data, stride) = &mut targets[port.array];
            self.stages.clone().for_each(|t| data[t * *stride + port.offset] = value);
        }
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
            self.pass(sources, targets);
        } else {
            self.pass_with_roots(sources, targets);
        }
    }

    fn pass_with_roots(&mut self, sources: &[Source], targets: &mut [Target]) {
        let mut results = std::mem::take(&mut self.results);
        let stride = results.len() / self.stages.end;
        for newton in &mut self.roots {
            newton.load(&with_results(sources, (&results, stride)));
            newton.solve(&mut results, stride);
        }
        self.pass(&with_results(sources, (&results, stride)), targets);
        self.results = results;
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

    fn pass(&mut self, sources: &[Source], targets: &mut [Target]) {
        match self.width {
            _ if self.tape.outputs.is_empty() => {}
            _ if self.tape.machine.as_ref().is_some_and(Machine::transfers) => {
                dispatch(NativePass(Pass { evaluator: self, sources, targets }))
            }
            1 => dispatch(Pass::<1> { evaluator: self, sources, targets }),
            2 => dispatch(Pass::<2> { evaluator: self, sources, targets }),
            _ => dispatch(Pass::<WIDE> { evaluator: self, sources, targets }),
        }
    }
}

fn with_results<'a>(sources: &[Source<'a>], results: Source<'a>) -> [Source<'a>; RESULTS + 1] {
    std::array::from_fn(|array| sources.get(array).copied().unwrap_or(results))
}

struct Pass<'a, 'b, const V: usize> {
    evaluator: &'a mut Evaluator,
    sources: &'a [Source<'a>],
    targets: &'a mut [Target<'b>],
}

impl<const V: usize> Kernel for Pass<'_, '_, V> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Evaluator { tape, stages, sets, slots, .. } = self.evaluator;
        for lanes in Batches::<V>::new(stages, *sets, tape.slots) {
            let slots = &mut slots[..lanes.sets() * tape.slots * V];
            for input in &tape.inputs {
                input.gather(isa, self.sources[input.array], lanes, slots);
            }
            match &tape.machine {
                Some(machine) if V < WIDE => {
                    machine.run(isa, (slots.as_chunks_mut().0, lanes), &tape.tables);
                }
                _ => {
                    for instruction in &tape.code {
                        execute::<I, V>(isa, instruction, slots.as_chunks_mut().0, &tape.tables);
                    }
                }
            }
            for output in &tape.outputs {
                let (data, stride) = &mut self.targets[output.array];
                output.scatter(isa, (data, *stride), lanes, slots);
            }
        }
    }
}

/// A pass whose machine code makes the transfers too.
struct NativePass<'a, 'b>(Pass<'a, 'b, 1>);

impl Kernel for NativePass<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Pass { evaluator, sources, targets } = self.0;
        let Evaluator { tape, stages, sets, slots, arrays, .. } = evaluator;
        let sets = (slots.as_chunks_mut().0, Batches::new(stages, *sets, tape.slots));
        if let Some(machine) = &tape.machine {
            machine.pass(isa, sets, (sources, targets, arrays), &tape.tables);
        }
    }
}
