//! A tape's transfers as AVX code, for slots of four lanes. On a small model, the loops of
//! [`Transfer`] take several times as long as the arithmetic between them.
//!
//! The code finds the slots in `rdi`, a [`Rows`] for each array in `rsi`, and the first lane's
//! stage in `rdx`. It changes `rax`, `rcx`, `r8` and three vector registers.

use crate::expr::code::Routine;
use crate::expr::transfer::Transfer;

/// The address of an array, and the bytes from stage to stage and from lane to lane.
pub type Rows = [usize; 3];

/// A prefix (1 for `66`, 3 for `F2`), an opcode map, an opcode, and whether it takes four lanes.
#[derive(Clone, Copy)]
struct Opcode(u8, u8, u8, bool);

const LOAD_FIRST: Opcode = Opcode(3, 1, 0x10, false);
const LOAD_SECOND: Opcode = Opcode(1, 1, 0x16, false);
const LOAD_HALF: Opcode = Opcode(1, 1, 0x10, false);
const INSERT_HALF: Opcode = Opcode(1, 3, 0x18, true);
const UNPACK: [Opcode; 2] = [Opcode(1, 1, 0x14, true), Opcode(1, 1, 0x15, true)];
const STORE_ONE: [Opcode; 2] = [Opcode(1, 1, 0x13, false), Opcode(1, 1, 0x17, false)];
const STORE: Opcode = Opcode(1, 1, 0x11, true);

#[derive(Clone, Copy)]
enum Place {
    Register(u8),
    /// A slot, and a lane in it.
    Slot(usize, usize),
    /// A lane's row of the present array, and an offset in it.
    Row(usize, usize),
}

/// An array, and how many numbers of each of its rows the code may touch.
#[derive(Clone, Copy, Debug)]
pub struct Reach {
    pub array: usize,
    pub extent: usize,
}

/// What the code touches.
#[derive(Debug)]
pub struct Moves {
    /// Their [`Rows`] must stand in this order.
    pub sources: Vec<Reach>,
    pub targets: Vec<Reach>,
    pub slots: usize,
}

#[derive(Default)]
struct Writer {
    bytes: Vec<u8>,
    arrays: Vec<Reach>,
    slots: usize,
}

impl Writer {
    /// Points `rax` and `r8` to the rows of lanes 0 and 2. The other two are `rcx` further on.
    fn begin(&mut self, transfer: &Transfer) {
        let first = self.arrays.len() * size_of::<Rows>();
        let mut with_field = |code: &[u8], field: usize| {
            self.bytes.extend(code.iter().chain(&((first + 8 * field) as u32).to_le_bytes()));
        };
        // `mov rax, rdx; imul rax, [rsi + …]; add rax, [rsi + …]; mov rcx, [rsi + …]`
        with_field(&[0x48, 0x89, 0xd0, 0x48, 0x0f, 0xaf, 0x86], 1);
        with_field(&[0x48, 0x03, 0x86], 0);
        with_field(&[0x48, 0x8b, 0x8e], 2);
        // `lea r8, [rax + 2 * rcx]`
        self.bytes.extend([0x4c, 0x8d, 0x04, 0x48]);
        self.arrays.push(Reach { array: transfer.array, extent: 0 });
    }

    /// An instruction on so many `numbers` at `place`. One without a `second` register takes 0.
    fn emit(&mut self, opcode: Opcode, [first, second]: [u8; 2], place: Place, numbers: usize) {
        let Opcode(prefix, map, code, whole) = opcode;
        let tail = (!second & 15) << 3 | u8::from(whole) << 2 | prefix;
        let in_r8 = matches!(place, Place::Row(2.., _));
        match map == 1 && !in_r8 {
            true => self.bytes.extend([0xc5, 0x80 | tail, code]),
            false => self.bytes.extend([0xc4, 0xc0 | u8::from(!in_r8) << 5 | map, tail, code]),
        }
        let (base, offset) = match place {
            Place::Register(r) => return self.bytes.push(0xc0 | first << 3 | r),
            Place::Slot(slot, lane) => {
                self.slots = self.slots.max(slot + (lane + numbers).div_ceil(4));
                (&[7][..], 4 * slot + lane)
            }
            Place::Row(lane, offset) => {
                let reach = self.arrays.last_mut().expect("`begin` has named the array");
                reach.extent = reach.extent.max(offset + numbers);
                (if lane % 2 == 0 { &[0][..] } else { &[4, 1 << 3] }, offset)
            }
        };
        let (mode, length) = if offset < 16 { (0x40, 1) } else { (0x80, 4) };
        self.bytes.push(mode | first << 3 | base[0]);
        self.bytes.extend(base[1..].iter().chain(&(8 * offset).to_le_bytes()[..length]));
    }

    fn insert_half(&mut self, register: u8, place: Place) {
        self.emit(INSERT_HALF, [register; 2], place, 2);
        self.bytes.push(1);
    }

    /// Makes two vectors of four pairs: one of their first numbers, and one of their second.
    fn transpose(&mut self, pairs: [Place; 4], vectors: [Place; 2]) {
        for r in 0..2 {
            self.emit(LOAD_HALF, [r, 0], pairs[usize::from(r)], 2);
            self.insert_half(r, pairs[usize::from(r) + 2]);
        }
        for (unpack, vector) in UNPACK.into_iter().zip(vectors) {
            self.emit(unpack, [2, 0], Place::Register(1), 4);
            self.emit(STORE, [2, 0], vector, 4);
        }
    }

    fn gather(&mut self, transfer: &Transfer) {
        self.begin(transfer);
        for pair in transfer.entries().chunk_by(|a, b| a.1 % 2 == 0 && a.1 + 1 == b.1) {
            let rows = [0, 1, 2, 3].map(|lane| Place::Row(lane, pair[0].1));
            let slot = |k: usize| Place::Slot(pair[k].0, 0);
            if pair.len() == 2 {
                self.transpose(rows, [slot(0), slot(1)]);
                continue;
            }
            for (r, rows) in (0..).zip(rows.chunks(2)) {
                self.emit(LOAD_FIRST, [r, 0], rows[0], 1);
                self.emit(LOAD_SECOND, [r, r], rows[1], 1);
            }
            self.insert_half(0, Place::Register(1));
            self.emit(STORE, [0, 0], slot(0), 4);
        }
    }

    fn scatter(&mut self, transfer: &Transfer) {
        self.begin(transfer);
        let (blocks, singles) = transfer.parts();
        for block in blocks {
            for lane in [0, 2] {
                let pairs = block.slots.map(|slot| Place::Slot(slot as usize, lane));
                self.transpose(pairs, [lane, lane + 1].map(|lane| Place::Row(lane, block.offset)));
            }
        }
        for &(slot, offset) in singles {
            for lane in 0..4 {
                if lane % 2 == 0 {
                    self.emit(LOAD_HALF, [0, 0], Place::Slot(slot, lane), 2);
                }
                self.emit(STORE_ONE[lane % 2], [0, 0], Place::Row(lane, offset), 1);
            }
        }
    }
}

impl Moves {
    /// With the code that goes before the tape's own, and after it. `None` if an offset overflowed.
    pub fn compile(tape: &Routine) -> Option<(Self, [Vec<u8>; 2])> {
        let mut writer = Writer::default();
        tape.inputs.iter().for_each(|input| writer.gather(input));
        let gather = std::mem::take(&mut writer.bytes);
        tape.outputs.iter().for_each(|output| writer.scatter(output));
        let Writer { bytes: scatter, arrays: mut sources, slots } = writer;
        let numbers = sources.iter().map(|reach| reach.extent).fold(4 * slots, usize::max);
        let targets = sources.split_off(tape.inputs.len());
        let fits = numbers <= i32::MAX as usize / 8;
        fits.then_some((Self { sources, targets, slots }, [gather, scatter]))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use crate::expr::{Evaluator, Graph, Port, Tape};

    /// A tape that only copies, from and to some columns of two arrays each.
    fn copier(copies: &[(Port, Port)]) -> Arc<Tape> {
        let mut graph = Graph::new();
        let copy = |&(from, to): &(Port, Port)| (graph.input(from.array, from.offset), to);
        let outputs: Vec<_> = copies.iter().map(copy).collect();
        Tape::compile(&graph, &outputs).into()
    }

    #[test]
    fn moves_match_scalar_loops_and_touch_nothing_else() {
        let rng = &mut fastrand::Rng::with_seed(9);
        for _ in 0..500 {
            let (width, first) = (rng.usize(1..40), rng.usize(..3));
            let stages = first..first + rng.usize(1..30);
            let strides = [width + rng.usize(..3), width * rng.usize(..2)];
            let mut copies = Vec::new();
            for to in (0..2 * width).map(|k| Port { array: k % 2, offset: k / 2 }) {
                let from = Port { array: rng.usize(..2), offset: rng.usize(..width) };
                copies.extend((rng.u8(..6) > 0).then_some((from, to)));
            }
            let length = |stride| (stages.end - 1) * stride + width;
            let data = strides.map(|s| (0..length(s)).map(|_| rng.f64()).collect::<Vec<_>>());
            let [mut written, mut wanted] =
                [(); 2].map(|()| [(); 2].map(|()| vec![-1.0; length(width)]));
            for (t, (from, to)) in stages.clone().flat_map(|t| copies.iter().map(move |c| (t, c))) {
                let value = data[from.array][t * strides[from.array] + from.offset];
                wanted[to.array][t * width + to.offset] = value;
            }
            let sources = [0, 1].map(|k| (&data[k][..], strides[k]));
            let targets = &mut written.each_mut().map(|array| (&mut array[..], width));
            Evaluator::new(&copier(&copies), stages).run(&sources, targets);
            assert_eq!(written, wanted);
        }
    }

    #[test]
    fn an_array_that_is_too_short_is_refused() {
        let port = Port { array: 0, offset: 2 };
        let is_refused = |[read, written]: [usize; 2]| {
            let (mut evaluator, mut out) =
                (Evaluator::new(&copier(&[(port, port)]), 0..5), [0.0; 15]);
            let run = || evaluator.run(&[(&[0.0; 15][..read], 3)], &mut [(&mut out[..written], 3)]);
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)).is_err()
        };
        assert_eq!([[15, 15], [14, 15], [15, 14]].map(is_refused), [false, true, true]);
    }
}
