//! The few AVX and AVX-512 instructions that tapes need, as bytes (Intel's manual, volume 2,
//! sections 2.3 and 2.7).

use super::Operand;

/// An opcode map and an opcode, on doubles.
#[derive(Clone, Copy, PartialEq)]
pub struct Opcode(u8, u8);

pub const LOAD: Opcode = Opcode(1, 0x10);
pub const STORE: Opcode = Opcode(1, 0x11);
pub const SQRT: Opcode = Opcode(1, 0x51);
pub const AND: Opcode = Opcode(1, 0x54);
pub const AND_NOT: Opcode = Opcode(1, 0x55);
pub const OR: Opcode = Opcode(1, 0x56);
pub const ADD: Opcode = Opcode(1, 0x58);
pub const MUL: Opcode = Opcode(1, 0x59);
pub const SUB: Opcode = Opcode(1, 0x5c);
pub const DIV: Opcode = Opcode(1, 0x5e);
const COMPARE: Opcode = Opcode(1, 0xc2);

/// Each fused product in its two forms: overwriting a factor (213), or the addend (231).
pub const MUL_ADD: (Option<Opcode>, Opcode) = (Some(Opcode(2, 0xa8)), Opcode(2, 0xb8));
pub const MUL_SUB: (Option<Opcode>, Opcode) = (Some(Opcode(2, 0xaa)), Opcode(2, 0xba));
pub const NEG_MUL_ADD: (Option<Opcode>, Opcode) = (Some(Opcode(2, 0xac)), Opcode(2, 0xbc));

/// Long code waits for its own bytes, and an offset of one byte reaches only the slots around a base.
/// So the registers that a function may change serve as bases: `rdi`, which points to slot 0, then
/// `rax`, `rcx` and `r8` to `r11`. With four lanes, `rdx` and `rsi` must keep the arguments of the
/// moves, so only eight lanes get those too.
const BASES: [u8; 7] = [RDI, 0, 1, 8, 9, 10, 11];
const WIDE_BASES: [u8; 9] = [RDI, 0, 1, 8, 9, 10, 11, 2, 6];
/// The slots around a base.
const WINDOW: u32 = 8;
const WIDE_WINDOW: u32 = 256;
const RDI: u8 = 7;

/// The modes of an operand: a base plus one byte, a base plus four, and a register.
const NEAR: u8 = 0x40;
const FAR: u8 = 0x80;
const DIRECT: u8 = 0xc0;

#[derive(Clone, Copy)]
pub enum Predicate {
    Equal = 0,
    Less = 1,
    LessOrEqual = 2,
    /// Also true for NaN.
    NotEqual = 4,
}

pub struct Encoder {
    /// Whether a slot has eight lanes.
    wide: bool,
    bytes: Vec<u8>,
    slots: usize,
    /// The bases that the present function has set, as bits.
    bases: u16,
}

impl Encoder {
    pub fn new(wide: bool) -> Self {
        Self { wide, bytes: Vec::new(), slots: 0, bases: 0 }
    }

    /// How many registers hold slots.
    pub fn registers(&self) -> u8 {
        if self.wide { 31 } else { 15 }
    }

    /// A value that is read again within this many instructions is worth a register. Among few
    /// registers, it would soon push out another, and a slot as an operand costs no instruction.
    pub fn soon(&self) -> usize {
        if self.wide { 24 } else { 4 }
    }

    /// The register that holds masks.
    pub fn mask(&self) -> u8 {
        self.registers()
    }

    pub fn append(&mut self, code: &[u8]) {
        self.bytes.extend(code);
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// How many slots the code needs, or `None` if an offset overflowed and it must not run.
    pub fn slots(&self) -> Option<usize> {
        (self.slots <= i32::MAX as usize / 64).then_some(self.slots)
    }

    /// The bytes before the opcode. The registers' numbers are stored inverted, and `kind` is 1 for
    /// doubles.
    fn prefix(&mut self, map: u8, kind: u8, [target, first, second]: [u8; 3]) {
        let (high, tail) = ((!target & 8) << 4, (!first & 15) << 3 | 0b100 | kind);
        if self.wide {
            let head = high | (!second & 24) << 2 | !target & 16 | map;
            self.bytes.extend([0x62, head, 0x80 | tail, 0x40 | (!first & 16) >> 1]);
        } else if map == 1 && second < 8 {
            self.bytes.extend([0xc5, high | tail]);
        } else {
            let head = high | 0x40 | (!second & 8) << 2 | map;
            self.bytes.extend([0xc4, head, u8::from(map == 2) << 7 | tail]);
        }
    }

    /// The bytes from slot 0.
    fn offset(&self, slot: u32) -> u32 {
        slot.wrapping_mul(32 << u8::from(self.wide))
    }

    /// The register that points near `slot`, if one can.
    fn base(&mut self, slot: u32) -> Option<u8> {
        let (reach, bases) =
            if self.wide { (WIDE_WINDOW, &WIDE_BASES[..]) } else { (WINDOW, &BASES[..]) };
        let window = slot.checked_add(reach / 2)? / reach;
        let base = *bases.get(window as usize)?;
        if base != RDI && self.bases >> base & 1 == 0 {
            self.bases |= 1 << base;
            // `lea base, [rdi + …]`
            self.bytes.extend([0x48 | (base & 8) >> 1, 0x8d, FAR | (base & 7) << 3 | RDI]);
            self.bytes.extend(self.offset(window * reach).to_le_bytes());
        }
        Some(base)
    }

    /// `target = op(first, second)`. An instruction of one operand takes 0 as `first`.
    pub fn emit(&mut self, Opcode(map, opcode): Opcode, target: u8, first: u8, second: Operand) {
        let (mode, number) = match second {
            Operand::Register(r) => (DIRECT, r),
            Operand::Slot(slot) => self.base(slot).map_or((FAR, RDI), |base| (NEAR, base)),
        };
        self.prefix(map, 1, [target, first, number]);
        self.bytes.extend([opcode, mode | (target & 7) << 3 | number & 7]);
        if let Operand::Slot(slot) = second {
            self.slots = self.slots.max(slot as usize + 1);
            // An offset from a base is signed, and with eight lanes it counts slots.
            match mode {
                NEAR => self.bytes.push(if self.wide { slot } else { self.offset(slot) } as u8),
                _ => self.bytes.extend(self.offset(slot).to_le_bytes()),
            }
        }
    }

    /// Sets all bits of the lanes in which the predicate holds.
    pub fn compare(&mut self, predicate: Predicate, target: u8, first: u8, second: Operand) {
        // AVX-512 compares into `k1`, which `vpmovm2q` then spreads over the lanes.
        self.emit(COMPARE, if self.wide { 1 } else { target }, first, second);
        self.bytes.push(predicate as u8);
        if self.wide {
            self.prefix(2, 2, [target, 0, 1]);
            self.bytes.extend([0x38, 0xc1 | (target & 7) << 3]);
        }
    }

    /// `vzeroupper; ret`
    pub fn ret(&mut self) {
        self.bytes.extend([0xc5, 0xf8, 0x77, 0xc3]);
        self.bases = 0;
    }
}
