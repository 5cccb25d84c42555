//! A tape as machine code, for x86-64 with AVX2 and FMA or with AVX-512, and for 64-bit ARM.
//!
//! The code is straight-line arithmetic on one array of slots, with no call or jump, and no address
//! that depends on a number. With AVX2 it also moves the inputs and outputs (`moves`). Operations
//! that have no instruction, such as `sin`, stay with the interpreter, between the pieces of code.
//! Both give the same bits.

#[cfg_attr(target_arch = "aarch64", path = "arm.rs")]
#[cfg_attr(not(target_arch = "aarch64"), path = "x86.rs")]
mod encoder;
mod moves;
mod registers;

use memmap2::{Mmap, MmapMut};

use super::Op;
use super::code::{Code, Instruction, Routine};
use super::interpreter::execute;
use super::transfer::{Batches, Lanes, Source, Target};
use super::trig::sine_and_cosine;
use crate::linalg::{F4, Isa};
use encoder::Encoder;
pub use moves::Rows;
use moves::{Moves, Reach};
use registers::Allocator;

/// The most operations in a piece of code, which then fits the first-level cache.
const PIECE: usize = 1000;
/// The least operations that get eight lanes. Such code slows the processor's clock for a while.
const WORTH_EIGHT_LANES: usize = 1000;

/// Sets of slots, and the stages in their lanes.
type Sets<'a, const V: usize> = (&'a mut [[F4; V]], Lanes<V>);

#[derive(Clone, Copy, PartialEq)]
pub enum Operand {
    Register(u8),
    /// In the array that the function's first argument points to.
    Slot(u32),
}

#[derive(Debug)]
enum Piece {
    /// Where a function starts in the code.
    Native(usize),
    Interpreted(Instruction),
    /// The slots of an angle, its sine and its cosine.
    Angle([u32; 3]),
}

impl Piece {
    /// This piece and the `next` instruction as one, if they are the sine and cosine of an angle.
    fn joined(&self, next: &Instruction) -> Option<Self> {
        let Self::Interpreted(first) = self else { return None };
        let (sine, cosine) = match (first.code, next.code) {
            (Code::Other(Op::Sin), Code::Other(Op::Cos)) => (first, next),
            (Code::Other(Op::Cos), Code::Other(Op::Sin)) => (next, first),
            _ => return None,
        };
        let angle = first.operands[0];
        (next.operands[0] == angle && first.target != angle).then_some(Self::Angle([
            angle,
            sine.target,
            cosine.target,
        ]))
    }
}

#[derive(Debug)]
pub struct Machine {
    code: Mmap,
    pieces: Vec<Piece>,
    /// One more than the largest slot that the code addresses.
    slots: usize,
    /// What it touches besides, if it makes the tape's transfers itself.
    moves: Option<Moves>,
    /// The vectors in a slot.
    pub width: usize,
}

/// Lets the processor see new code. Returns whether it is known how to on this system.
#[allow(unsafe_code)]
fn synchronise(code: &[u8]) -> bool {
    #[cfg(all(target_arch = "aarch64", any(target_os = "linux", target_os = "macos")))]
    {
        unsafe extern "C" {
            fn __clear_cache(start: *const u8, end: *const u8);
        }
        // SAFETY: the range is one mapping, and the call changes no memory.
        unsafe { __clear_cache(code.as_ptr_range().start, code.as_ptr_range().end) };
    }
    !code.is_empty() && cfg!(any(target_arch = "x86_64", target_os = "linux", target_os = "macos"))
}

impl Machine {
    /// `None` on other processors, and where the system forbids executable memory.
    pub fn compile(tape: &Routine) -> Option<Self> {
        if crate::linalg::isa_name() == "portable" || tape.outputs.is_empty() {
            return None;
        }
        let wide = crate::linalg::has_eight_lanes() && tape.code.len() >= WORTH_EIGHT_LANES;
        let (mut allocator, mut pieces) = (Allocator::new(tape, Encoder::new(wide)), Vec::new());
        let can_move = cfg!(target_arch = "x86_64") && !wide;
        let (moves, code) = can_move.then(|| Moves::compile(tape)).flatten().unzip();
        let [gather, scatter] = code.unwrap_or_default();
        allocator.encoder.append(&gather);
        let mut start = 0;
        for (at, instruction) in tape.code.iter().enumerate() {
            let native = allocator.translate(at, instruction);
            let ends = (at + 1) % PIECE == 0;
            if (!native || ends) && allocator.encoder.bytes().len() > start {
                allocator.end_function(&[]);
                pieces.push(Piece::Native(start));
                start = allocator.encoder.bytes().len();
            }
            if !native {
                let joined = pieces.last().and_then(|last| last.joined(instruction));
                pieces.truncate(pieces.len() - usize::from(joined.is_some()));
                pieces.push(joined.unwrap_or(Piece::Interpreted(*instruction)));
            }
        }
        allocator.end_function(&scatter);
        pieces.push(Piece::Native(start));
        let bytes = allocator.encoder.bytes();
        let mut code = MmapMut::map_anon(bytes.len()).ok()?;
        code[..bytes.len()].copy_from_slice(bytes);
        let code = code.make_exec().ok().filter(|code| synchronise(code))?;
        let slots = allocator.encoder.slots()?.max(moves.as_ref().map_or(0, |moves| moves.slots));
        Some(Self { code, pieces, slots, moves, width: 1 + usize::from(wide) })
    }

    pub fn bytes(&self) -> usize {
        self.code.len()
    }

    /// Whether it makes the tape's transfers itself, and so is for [`Self::pass`], not [`Self::run`].
    pub fn transfers(&self) -> bool {
        self.moves.is_some()
    }

    /// Runs on each set of slots of the `lanes`, piece by piece, so that the code is fetched only once.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn run<I: Isa, const V: usize>(&self, isa: I, sets: Sets<V>, tables: &[f64]) {
        assert!(!self.transfers());
        // SAFETY: the code reads no arrays.
        unsafe { self.run_pieces(isa, sets, &[], tables) }
    }

    /// [`Self::run`] with the transfers, for all `batches` of one range of stages. `arrays` is scratch.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn pass<I: Isa>(
        &self,
        isa: I,
        (slots, batches): (&mut [[F4; 1]], Batches<1>),
        (sources, targets, arrays): (&[Source], &mut [Target], &mut [Rows]),
        tables: &[f64],
    ) {
        let (moves, all) = (self.moves.as_ref().expect("code with transfers"), batches.all());
        if all.sets() == 0 {
            return;
        }
        let rows = |address: *const f64, length: usize, stride: usize, reach: &Reach| {
            let apart = all.apart(stride, reach.extent, length);
            [address.expose_provenance(), stride.wrapping_mul(8), 8 * apart]
        };
        let (read, written) = arrays.split_at_mut(moves.sources.len());
        for (array, reach) in read.iter_mut().zip(&moves.sources) {
            let (data, stride) = sources[reach.array];
            *array = rows(data.as_ptr(), data.len(), stride, reach);
        }
        for (array, reach) in written[..moves.targets.len()].iter_mut().zip(&moves.targets) {
            let (data, stride) = &mut targets[reach.array];
            *array = rows(data.as_mut_ptr(), data.len(), *stride, reach);
        }
        for lanes in batches {
            // SAFETY: `apart` has checked the rows of all batches, in arrays that are still borrowed.
            unsafe { self.run_pieces(isa, (slots, lanes), arrays, tables) }
        }
    }

    /// # Safety
    /// If the code makes transfers, the `arrays` must be those that [`Moves`] lists, and hold what it
    /// has counted of the rows of all `lanes`.
    #[inline(always)]
    #[allow(unsafe_code)]
    unsafe fn run_pieces<I: Isa, const V: usize>(
        &self,
        isa: I,
        (sets, lanes): Sets<V>,
        arrays: &[Rows],
        tables: &[f64],
    ) {
        assert!(V == self.width && lanes.size >= self.slots);
        for piece in &self.pieces {
            let mut rest = &mut *sets;
            for set in 0..lanes.sets() {
                let (slots, later) = rest.split_at_mut(lanes.size);
                // SAFETY: the assertion covers the slots, and the caller the rows.
                unsafe { self.run_piece(isa, piece, slots, (arrays, lanes.stage(set)), tables) };
                rest = later;
            }
        }
    }

    /// # Safety
    /// As for all pieces, with the lanes from that `stage` on, and as many `slots` as the code addresses.
    #[inline(always)]
    #[allow(unsafe_code)]
    #[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
    unsafe fn run_piece<I: Isa, const V: usize>(
        &self,
        isa: I,
        piece: &Piece,
        slots: &mut [[F4; V]],
        (arrays, stage): (&[Rows], usize),
        tables: &[f64],
    ) {
        match piece {
            Piece::Interpreted(instruction) => execute(isa, instruction, slots, tables),
            &Piece::Angle([angle, sine, cosine]) => {
                for (v, x) in slots[angle as usize].into_iter().enumerate() {
                    [slots[sine as usize][v], slots[cosine as usize][v]] = sine_and_cosine(isa, x);
                }
            }
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `compile` found the instruction set, and put a whole function at `start` of a
            // mapping that can no longer be written. Only `Encoder` and `Moves` write code, and they
            // address nothing but what they counted. So no tape, however damaged, makes the code
            // touch other memory.
            Piece::Native(start) => unsafe {
                let function: extern "sysv64" fn(*mut [F4; V], *const Rows, usize) =
                    std::mem::transmute(self.code.as_ptr().add(*start));
                function(slots.as_mut_ptr(), arrays.as_ptr(), stage);
            },
            #[cfg(target_arch = "aarch64")]
            // SAFETY: as above. The code also changes registers that a C function would keep.
            Piece::Native(start) => unsafe {
                std::arch::asm!(
                    "blr {function}",
                    function = in(reg) self.code.as_ptr().add(*start),
                    inout("x0") slots.as_mut_ptr() => _,
                    out("v8") _, out("v9") _, out("v10") _, out("v11") _,
                    out("v12") _, out("v13") _, out("v14") _, out("v15") _,
                    clobber_abi("C"),
                );
            },
            #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
            Piece::Native(start) => unreachable!("no code at {start} of {:?}", self.code),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use crate::expr::{Evaluator, Graph, Op, Port, Tape};

    /// Long random tapes need spills, and their inputs reach every special case.
    #[test]
    fn machine_code_gives_the_bits_of_the_interpreter() {
        use Op::*;
        let rare = [
            Neg,
            Div,
            Sqrt,
            Select,
            MaskedMul,
            InverseOrZero,
            Lt,
            Le,
            Eq,
            Tanh,
            Abs,
            Max,
            Sin,
            Cos,
            Sin,
            Cos,
        ];
        let special = [0.0, -0.0, 1.0, f64::INFINITY, f64::NAN];
        let rng = &mut fastrand::Rng::with_seed(4);
        let mut widest = 0;
        for round in 0..300 {
            let mut graph = Graph::new();
            let mut ids = graph.inputs(0, 0..8);
            ids.extend([0.0, 1.0, -1.0, 0.3].map(|value| graph.constant(value)));
            for _ in 0..rng.usize(1..if round % 6 == 0 { 4000 } else { 400 }) {
                let pool: &[Op] = if rng.u8(..5) == 0 { &rare } else { &[Add, Sub, Mul, Mul] };
                let op = pool[rng.usize(..pool.len())];
                let reach = [4, 12, 400][rng.usize(..3)].min(ids.len());
                let operands = [(); 3].map(|()| ids[ids.len() - 1 - rng.usize(..reach)]);
                ids.push(graph.op(op, &operands[..op.arity()]));
            }
            let width = 40 + ids.len() / 8;
            let chosen =
                (0..width).map(|offset| (ids[rng.usize(..ids.len())], Port { array: 0, offset }));
            let outputs: Vec<_> = chosen.collect();
            let draw = |_| special.get(rng.usize(..60)).copied().unwrap_or_else(|| rng.f64() - 0.3);
            let x: Vec<f64> = (0..8 * 7).map(draw).collect();
            let run = |tape: Tape| {
                let mut y = vec![0.0; width * 7];
                Evaluator::new(&Arc::new(tape), 0..7).run(&[(&x, 8)], &mut [(&mut y, width)]);
                y.iter().map(|y| (!y.is_nan()).then_some(y.to_bits())).collect::<Vec<_>>()
            };
            let tape = || Tape::compile(&graph, &outputs);
            let mut interpreted = tape();
            Arc::get_mut(&mut interpreted.main).unwrap().machine = None;
            assert_eq!(run(tape()), run(interpreted));
            widest =
                tape().main.machine.as_ref().map_or(widest, |machine| widest.max(machine.width));
        }
        assert_eq!(widest == 2, crate::linalg::has_eight_lanes());
    }

    #[test]
    fn slots_beyond_the_reach_of_every_base_are_addressed() {
        let (mut graph, count) = (Graph::new(), 3000);
        let x = graph.inputs(0, 0..count);
        let product = |k: usize| (graph.mul(x[k], x[k * k % count]), Port { array: 0, offset: k });
        let outputs: Vec<_> = (0..count).map(product).collect();
        let tape = Arc::new(Tape::compile(&graph, &outputs));
        let (x, mut y): (Vec<_>, _) = ((0..count).map(|k| k as f64).collect(), vec![0.0; count]);
        Evaluator::new(&tape, 0..1).run(&[(&x, 0)], &mut [(&mut y, 0)]);
        (0..count).for_each(|k| assert_eq!(y[k], x[k] * x[k * k % count]));
    }
}
