//! The few AVX instructions that tapes need, as bytes (Intel's manual, volume 2, section 2.3).

use super::Operand;

/// An opcode map and an opcode, on four doubles.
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

/// The registers that hold slots. The last of the sixteen holds masks.
pub const REGISTERS: u8 = 15;
pub const MASK: u8 = 15;

#[derive(Clone, Copy)]
pub enum Predicate {
    Equal = 0,
    Less = 1,
    LessOrEqual = 2,
    /// Also true for NaN.
    NotEqual = 4,
}

#[derive(Default)]
pub struct Encoder {
    bytes: Vec<u8>,
    slots: usize,
}

impl Encoder {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// How many slots the code needs, or `None` if an offset overflowed and it must not run.
    pub fn slots(&self) -> Option<usize> {
        (self.slots <= i32::MAX as usize / 32).then_some(self.slots)
    }

    /// `target = op(first, second)`. An instruction of one operand takes 0 as `first`.
    pub fn emit(&mut self, Opcode(map, opcode): Opcode, target: u8, first: u8, second: Operand) {
        // The registers' numbers are stored inverted; 0b101 selects 256 bits of doubles.
        let (high_target, tail) = ((!target & 8) << 4, (!first & 15) << 3 | 0b101);
        let high_second = matches!(second, Operand::Register(r) if r & 8 != 0);
        if map == 1 && !high_second {
            self.bytes.extend([0xc5, high_target | tail, opcode]);
        } else {
            let head = high_target | 0x40 | u8::from(!high_second) << 5 | map;
            self.bytes.extend([0xc4, head, u8::from(map == 2) << 7 | tail, opcode]);
        }
        let target = (target & 7) << 3;
        match second {
            Operand::Register(r) => self.bytes.push(0xc0 | target | r & 7),
            Operand::Slot(slot) => {
                self.slots = self.slots.max(slot as usize + 1);
                // `rdi` plus a 32-bit offset.
                self.bytes.push(0x87 | target);
                self.bytes.extend(slot.wrapping_mul(32).to_le_bytes());
            }
        }
    }

    /// Sets all bits of the lanes in which the predicate holds.
    pub fn compare(&mut self, predicate: Predicate, target: u8, first: u8, second: Operand) {
        self.emit(COMPARE, target, first, second);
        self.bytes.push(predicate as u8);
    }

    /// `vzeroupper; ret`
    pub fn ret(&mut self) {
        self.bytes.extend([0xc5, 0xf8, 0x77, 0xc3]);
    }
}
