//! The few NEON instructions that tapes need, as words (Arm's manual for A-profile, section C7).
//!
//! A "register" of four doubles is a pair of NEON's, and the interface is that of the x86 encoder.

use super::Operand;

/// An instruction on two doubles, without its registers.
#[derive(Clone, Copy, PartialEq)]
pub struct Opcode(u32);

pub const LOAD: Opcode = Opcode(0xad40_0000);
pub const STORE: Opcode = Opcode(0xad00_0000);
pub const SQRT: Opcode = Opcode(0x6ee1_f800);
pub const AND: Opcode = Opcode(0x4e20_1c00);
pub const AND_NOT: Opcode = Opcode(0x4e60_1c00);
pub const OR: Opcode = Opcode(0x4ea0_1c00);
pub const ADD: Opcode = Opcode(0x4e60_d400);
pub const MUL: Opcode = Opcode(0x6e60_dc00);
pub const SUB: Opcode = Opcode(0x4ee0_d400);
pub const DIV: Opcode = Opcode(0x6e60_fc00);
const NEG: Opcode = Opcode(0x6ee0_f800);
const NOT: Opcode = Opcode(0x6e20_5800);
const EQUAL: Opcode = Opcode(0x4e60_e400);
const GREATER: Opcode = Opcode(0x6ee0_e400);
const GREATER_OR_EQUAL: Opcode = Opcode(0x6e60_e400);

/// A fused product overwrites its addend. There is no form that overwrites a factor.
pub const MUL_ADD: (Option<Opcode>, Opcode) = (None, Opcode(0x4e60_cc00));
pub const NEG_MUL_ADD: (Option<Opcode>, Opcode) = (None, Opcode(0x4ee0_cc00));
/// No instruction: the addend is negated first.
pub const MUL_SUB: (Option<Opcode>, Opcode) = (None, Opcode(0));

/// The registers that hold slots. The next takes an operand from memory, and the last holds masks.
const REGISTERS: u8 = 14;
const LOADED: u8 = 14;
const MASK: u8 = 15;
/// A load reaches this many slots around its base. `x1` to `x15` hold bases, and `x0` the array.
const WINDOW: u32 = 64;
const BASES: usize = 15;

#[derive(Clone, Copy)]
pub enum Predicate {
    Equal,
    Less,
    LessOrEqual,
    /// Also true for NaN.
    NotEqual,
}

#[derive(Default)]
pub struct Encoder {
    bytes: Vec<u8>,
    slots: usize,
    /// The window that each base points to.
    bases: [Option<u32>; BASES],
}

impl Encoder {
    pub fn new(wide: bool) -> Self {
        assert!(!wide);
        Self::default()
    }

    pub fn registers(&self) -> u8 {
        REGISTERS
    }

    pub fn soon(&self) -> usize {
        24
    }

    pub fn mask(&self) -> u8 {
        MASK
    }

    pub fn append(&mut self, code: &[u8]) {
        self.bytes.extend(code);
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// How many slots the code needs, or `None` if an offset overflowed and it must not run.
    pub fn slots(&self) -> Option<usize> {
        (self.slots < (1 << 19) - WINDOW as usize).then_some(self.slots)
    }

    fn word(&mut self, word: u32) {
        self.bytes.extend(word.to_le_bytes());
    }

    /// `ldp` or `stp`
    fn transfer(&mut self, Opcode(opcode): Opcode, register: u8, slot: u32) {
        self.slots = self.slots.max(slot as usize + 1);
        let window = slot / WINDOW;
        let base = 1 + window % BASES as u32;
        if self.bases[base as usize - 1].replace(window) != Some(window) {
            let middle = (window * WINDOW + WINDOW / 2).wrapping_mul(32);
            self.word(0x9140_0000 | (middle >> 12 & 0xfff) << 10 | base);
            self.word(0x9100_0000 | (middle & 0xfff) << 10 | base << 5 | base);
        }
        let (offset, low) =
            ((2 * (slot % WINDOW)).wrapping_sub(WINDOW) & 0x7f, 2 * u32::from(register));
        self.word(opcode | offset << 15 | (low + 1) << 10 | base << 5 | low);
    }

    /// The instruction on both halves. One of a single operand takes no `m`.
    fn both(&mut self, Opcode(opcode): Opcode, d: u8, n: u8, m: Option<u8>) {
        for half in 0..2 {
            let number = |register: u8| 2 * u32::from(register) + half;
            self.word(opcode | m.map_or(0, number) << 16 | number(n) << 5 | number(d));
        }
    }

    fn in_register(&mut self, operand: Operand) -> u8 {
        match operand {
            Operand::Register(register) => register,
            Operand::Slot(slot) => {
                self.transfer(LOAD, LOADED, slot);
                LOADED
            }
        }
    }

    /// `target = op(first, second)`. An instruction of one operand takes 0 as `first`.
    pub fn emit(&mut self, opcode: Opcode, target: u8, first: u8, second: Operand) {
        if let (LOAD | STORE, Operand::Slot(slot)) = (opcode, second) {
            return self.transfer(opcode, target, slot);
        }
        let second = self.in_register(second);
        match opcode {
            LOAD => self.both(OR, target, second, Some(second)),
            SQRT => self.both(SQRT, target, second, None),
            AND_NOT => self.both(AND_NOT, target, second, Some(first)),
            _ if opcode == MUL_SUB.1 => {
                let sum = if target == first || target == second { MASK } else { target };
                self.both(NEG, sum, target, None);
                self.both(MUL_ADD.1, sum, first, Some(second));
                if sum != target {
                    self.both(OR, target, sum, Some(sum));
                }
            }
            _ => self.both(opcode, target, first, Some(second)),
        }
    }

    /// Sets all bits of the lanes in which the predicate holds.
    pub fn compare(&mut self, predicate: Predicate, target: u8, first: u8, second: Operand) {
        let second = self.in_register(second);
        let opcode = match predicate {
            Predicate::Equal | Predicate::NotEqual => EQUAL,
            Predicate::Less => GREATER,
            Predicate::LessOrEqual => GREATER_OR_EQUAL,
        };
        self.both(opcode, target, second, Some(first));
        if matches!(predicate, Predicate::NotEqual) {
            self.both(NOT, target, target, None);
        }
    }

    pub fn ret(&mut self) {
        self.word(0xd65f_03c0);
        self.bases = [None; BASES];
    }
}
