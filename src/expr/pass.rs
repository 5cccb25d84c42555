//! Runs code over a range of stages, one stage to a lane.

use std::ops::Range;
use std::sync::Arc;

use super::code::Routine;
use super::interpreter::execute;
use super::jit::{Machine, Rows};
use super::transfer::{Batches, Source, Target};
use crate::linalg::{Aligned, F4, Isa, Kernel, dispatch, zeros};

/// The vectors per slot when more than four stages are interpreted. Three spread the cost of
/// decoding an instruction over twelve stages.
const WIDE: usize = 3;
/// The slots of all sets may take half the first-level cache, or as many bytes as the code has. Each
/// further set spares one fetch of the whole code.
const LEAST_ROOM: usize = 1 << 14;

pub struct Compiled {
    pub(super) routine: Routine,
    pub(super) machine: Option<Machine>,
}

impl Compiled {
    pub(super) fn new(routine: Routine) -> Self {
        Self { machine: Machine::compile(&routine), routine }
    }
}

/// Code with the memory to run it on a fixed range of stages.
pub struct Passes {
    code: Arc<Compiled>,
    stages: Range<usize>,
    /// Vectors per slot.
    width: usize,
    /// Machine code runs piece by piece on this many sets of slots, each for four stages to a vector.
    sets: usize,
    slots: Aligned,
    /// Scratch for machine code.
    arrays: Vec<Rows>,
}

impl Passes {
    pub fn new(code: &Arc<Compiled>, stages: Range<usize>) -> Self {
        let Compiled { routine: tape, machine } = &**code;
        let interpreted = if stages.len() > 4 { WIDE } else { 1 };
        let width = machine.as_ref().map_or(interpreted, |machine| machine.width);
        let room = machine.as_ref().map_or(0, |machine| machine.bytes().max(LEAST_ROOM));
        let sets = room / (tape.slots * width * size_of::<F4>());
        let mut slots = zeros(tape.slots * width);
        for &(slot, value) in &tape.constants {
            slots[slot as usize * width..][..width].fill(F4::splat(value));
        }
        let sets = sets.min(stages.len().div_ceil(4 * width)).max(1);
        let slots = Aligned::from(slots.repeat(sets));
        let arrays = vec![Rows::default(); tape.inputs.len() + tape.outputs.len()];
        Self { code: Arc::clone(code), stages, width, sets, slots, arrays }
    }

    /// Writes the outputs that [`Self::run`] does not: the constants that complete no vector.
    pub fn write_fixed(&self, targets: &mut [Target]) {
        for &(value, port) in &self.code.routine.fixed {
            let (data, stride) = &mut targets[port.array];
            self.stages.clone().for_each(|t| data[t * *stride + port.offset] = value);
        }
    }

    pub fn run(&mut self, sources: &[Source], targets: &mut [Target]) {
        match self.width {
            _ if self.code.routine.outputs.is_empty() => {}
            _ if self.code.machine.as_ref().is_some_and(Machine::transfers) => {
                dispatch(NativePass(Pass { passes: self, sources, targets }))
            }
            1 => dispatch(Pass::<1> { passes: self, sources, targets }),
            2 => dispatch(Pass::<2> { passes: self, sources, targets }),
            _ => dispatch(Pass::<WIDE> { passes: self, sources, targets }),
        }
    }
}

struct Pass<'a, 'b, const V: usize> {
    passes: &'a mut Passes,
    sources: &'a [Source<'a>],
    targets: &'a mut [Target<'b>],
}

impl<const V: usize> Kernel for Pass<'_, '_, V> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Passes { code, stages, sets, slots, .. } = self.passes;
        let Compiled { routine: tape, machine } = &**code;
        for lanes in Batches::<V>::new(stages, *sets, tape.slots) {
            let slots = &mut slots[..lanes.sets() * tape.slots * V];
            for input in &tape.inputs {
                input.gather(isa, self.sources[input.array], lanes, slots);
            }
            match machine {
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
        let Pass { passes, sources, targets } = self.0;
        let Passes { code, stages, sets, slots, arrays, .. } = passes;
        let Compiled { routine: tape, machine } = &**code;
        let sets = (slots.as_chunks_mut().0, Batches::new(stages, *sets, tape.slots));
        if let Some(machine) = machine {
            machine.pass(isa, sets, (sources, targets, arrays), &tape.tables);
        }
    }
}
