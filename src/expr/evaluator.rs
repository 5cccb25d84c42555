//! Runs a tape over a range of stages, one stage to a lane.

use std::ops::Range;
use std::sync::Arc;

use super::tape::{Code, Instruction};
use super::{Op, Tape, trig};
use crate::linalg::{F4, Isa, Kernel, dispatch, flat, flat_mut, zeros};

/// An array that a tape reads, and the distance between its stages.
pub type Source<'a> = (&'a [f64], usize);
/// An array that a tape writes, and the distance between its stages.
pub type Target<'a> = (&'a mut [f64], usize);

/// The vectors per slot when there are more than four stages. Three spread the cost of decoding an
/// instruction over twelve stages while the slots still fit the first-level cache.
const WIDE: usize = 3;

/// A tape with the memory to run it on a fixed range of stages.
pub struct Evaluator {
    tape: Arc<Tape>,
    stages: Range<usize>,
    /// Vectors per slot.
    width: usize,
    slots: Vec<F4>,
}

impl Evaluator {
    pub fn new(tape: &Arc<Tape>, stages: Range<usize>) -> Self {
        let width = if stages.len() > 4 { WIDE } else { 1 };
        let mut slots = zeros(tape.slots * width);
        for &(slot, value) in &tape.constants {
            slots[slot as usize * width..][..width].fill(F4::splat(value));
        }
        Self { tape: Arc::clone(tape), stages, width, slots }
    }

    /// Writes the outputs that are constants. [`Self::run`] leaves those alone.
    pub fn write_fixed(&self, targets: &mut [Target]) {
        for &(value, port) in &self.tape.fixed {
            let (data, stride) = &mut targets[port.array];
            self.stages.clone().for_each(|t| data[t * *stride + port.offset] = value);
        }
    }

    pub fn run(&mut self, sources: &[Source], targets: &mut [Target]) {
        match self.width {
            1 => dispatch(Pass::<1> { evaluator: self, sources, targets }),
            _ => dispatch(Pass::<WIDE> { evaluator: self, sources, targets }),
        }
    }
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
        let Evaluator { tape, stages, slots, .. } = self.evaluator;
        let (slots, _) = slots.as_chunks_mut::<V>();
        for first in stages.clone().step_by(4 * V) {
            let count = (stages.end - first).min(4 * V);
            for &(slot, port) in &tape.inputs {
                let (data, stride) = self.sources[port.array];
                let data = &data[first * stride + port.offset..];
                // Spare lanes repeat the last stage.
                for (lane, value) in flat_mut(&mut slots[slot as usize]).iter_mut().enumerate() {
                    *value = data[lane.min(count - 1) * stride];
                }
            }
            for instruction in &tape.code {
                execute(isa, instruction, slots);
            }
            for &(slot, port) in &tape.outputs {
                let (data, stride) = &mut self.targets[port.array];
                let data = &mut data[first * *stride + port.offset..];
                for (lane, &value) in flat(&slots[slot as usize])[..count].iter().enumerate() {
                    data[lane * *stride] = value;
                }
            }
        }
    }
}

#[inline(always)]
fn execute<I: Isa, const V: usize>(isa: I, instruction: &Instruction, slots: &mut [[F4; V]]) {
    let [a, b, c] = instruction.operands;
    let (a, b, c) = (&slots[a as usize], &slots[b as usize], &slots[c as usize]);
    let mut y = [F4::ZERO; V];
    macro_rules! each {
        ($v:ident => $value:expr) => {
            for $v in 0..V {
                y[$v] = $value;
            }
        };
    }
    macro_rules! lanewise {
        ($op:expr) => {
            for v in 0..V {
                for l in 0..4 {
                    y[v].0[l] = $op.apply(a[v].0[l], b[v].0[l], c[v].0[l]);
                }
            }
        };
    }
    match instruction.code {
        Code::Add => each!(v => isa.add(a[v], b[v])),
        Code::Sub => each!(v => isa.sub(a[v], b[v])),
        Code::Mul => each!(v => isa.mul(a[v], b[v])),
        Code::MulAdd => each!(v => isa.fma(a[v], b[v], c[v])),
        Code::MulSub => each!(v => isa.fma(a[v], b[v], c[v].map(|c| -c))),
        Code::NegMulAdd => each!(v => isa.fma(a[v].map(|a| -a), b[v], c[v])),
        Code::Other(Op::Sin) => each!(v => trig::sine(isa, a[v], 0)),
        Code::Other(Op::Cos) => each!(v => trig::sine(isa, a[v], 1)),
        // With the operation known at compile time, these loops become vector instructions.
        Code::Other(Op::Neg) => lanewise!(Op::Neg),
        Code::Other(Op::Div) => lanewise!(Op::Div),
        Code::Other(Op::Sqrt) => lanewise!(Op::Sqrt),
        Code::Other(Op::Select) => lanewise!(Op::Select),
        Code::Other(Op::MaskedMul) => lanewise!(Op::MaskedMul),
        Code::Other(Op::InverseOrZero) => lanewise!(Op::InverseOrZero),
        Code::Other(op) => each!(v => scalar(op, a[v], b[v])),
    }
    slots[instruction.target as usize] = y;
}

#[inline(never)]
fn scalar(op: Op, a: F4, b: F4) -> F4 {
    a.zip(b, |a, b| op.apply(a, b, 0.0))
}
