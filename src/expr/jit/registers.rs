//! Translates instructions, with the registers as a cache of the slots. When one is needed, the
//! value whose next use is farthest away gives up its own, and sooner if that takes no store.

use super::Operand;
use super::encoder::{self as asm, Encoder, Opcode, Predicate};
use crate::expr::Op;
use crate::expr::code::{Code, Instruction, MINUS_ONE, ONE, Routine, ZERO};

/// How much farther the next use of a value counts if giving up its register takes no store.
const CLEAN: usize = 4;
const NEVER: usize = usize::MAX;

#[derive(Clone, Copy)]
struct Held {
    slot: u32,
    next_use: usize,
    /// Whether the slot in memory is out of date.
    dirty: bool,
}

/// A slot in one instruction, and the next instruction that reads the same value.
#[derive(Clone, Copy)]
struct Use {
    slot: u32,
    next: usize,
}

pub struct Allocator {
    pub encoder: Encoder,
    /// For each instruction, the next uses of its three operands and of its result.
    next_uses: Vec<[usize; 4]>,
    held: Vec<Option<Held>>,
    /// For each slot, the register that it was last in.
    homes: Vec<u8>,
    /// The registers of the present instruction, as bits.
    pinned: u32,
    at: usize,
}

impl Allocator {
    pub fn new(tape: &Routine, encoder: Encoder) -> Self {
        let mut next = vec![NEVER; tape.slots];
        let outputs = tape.outputs.iter().flat_map(|group| group.entries());
        outputs.for_each(|&(slot, _)| next[slot] = NEVER - 1);
        let mut next_uses = vec![[NEVER; 4]; tape.code.len()];
        for (at, instruction) in tape.code.iter().enumerate().rev() {
            let result = std::mem::replace(&mut next[instruction.target as usize], NEVER);
            let [a, b, c] = instruction.operands.map(|slot| next[slot as usize]);
            next_uses[at] = [a, b, c, result];
            instruction.operands.iter().for_each(|&slot| next[slot as usize] = at);
        }
        let (held, homes) = (vec![None; encoder.registers().into()], vec![0; tape.slots]);
        Self { encoder, next_uses, held, homes, pinned: 0, at: 0 }
    }

    fn find(&self, slot: u32) -> Option<u8> {
        let r = self.homes[slot as usize];
        self.held[r as usize].is_some_and(|held| held.slot == slot).then_some(r)
    }

    fn hold(&mut self, r: u8, held: Held) {
        (self.held[r as usize], self.homes[held.slot as usize]) = (Some(held), r);
    }

    fn evict(&mut self, r: u8) {
        if let Some(Held { slot, dirty: true, .. }) = self.held[r as usize].take() {
            self.encoder.emit(asm::STORE, r, 0, Operand::Slot(slot));
        }
    }

    fn fresh(&mut self) -> u8 {
        let distance = |&r: &u8| {
            let Some(Held { next_use, dirty, .. }) = self.held[r as usize] else { return NEVER };
            next_use.saturating_sub(self.at).saturating_mul(if dirty { 1 } else { CLEAN })
        };
        let unpinned = (0..self.encoder.registers()).filter(|r| self.pinned >> r & 1 == 0);
        let empty = unpinned.clone().find(|&r| self.held[r as usize].is_none());
        let r = empty.or_else(|| unpinned.rev().max_by_key(distance));
        let r = r.expect("an instruction pins six registers at most");
        self.evict(r);
        self.pinned |= 1 << r;
        r
    }

    fn in_register(&mut self, Use { slot, next }: Use) -> u8 {
        let r = self.find(slot).unwrap_or_else(|| {
            let r = self.fresh();
            self.encoder.emit(asm::LOAD, r, 0, Operand::Slot(slot));
            self.hold(r, Held { slot, next_use: next, dirty: false });
            r
        });
        self.pinned |= 1 << r;
        r
    }

    fn anywhere(&mut self, value: Use) -> Operand {
        if value.next <= self.at + self.encoder.soon() || self.find(value.slot).is_some() {
            Operand::Register(self.in_register(value))
        } else {
            Operand::Slot(value.slot)
        }
    }

    /// The register of a value that is read here for the last time.
    fn dying(&self, value: Use) -> Option<u8> {
        self.find(value.slot).filter(|_| value.next == NEVER)
    }

    /// The factors or terms, with one that is in a register first.
    fn ordered(&self, a: Use, b: Use) -> (Use, Use) {
        if self.find(a.slot).is_none() && self.find(b.slot).is_some() { (b, a) } else { (a, b) }
    }

    fn binary(&mut self, opcode: Opcode, (a, b): (Use, Use)) -> u8 {
        let (first, second) = (self.in_register(a), self.anywhere(b));
        let r = self.dying(a).or(self.dying(b)).unwrap_or_else(|| self.fresh());
        self.encoder.emit(opcode, r, if opcode == asm::SQRT { 0 } else { first }, second);
        r
    }

    fn fused(
        &mut self,
        (over_factor, over_addend): (Option<Opcode>, Opcode),
        [a, b, c]: [Use; 3],
    ) -> u8 {
        for (factor, other) in [(a, b), (b, a)] {
            if let (None, Some(r), Some(over_factor)) =
                (self.dying(c), self.dying(factor), over_factor)
            {
                let (other, addend) = (self.in_register(other), self.anywhere(c));
                self.encoder.emit(over_factor, r, other, addend);
                return r;
            }
        }
        let (a, b) = self.ordered(a, b);
        let (first, second) = (self.in_register(a), self.anywhere(b));
        let r = self.dying(c).unwrap_or_else(|| {
            let (addend, r) = (self.anywhere(c), self.fresh());
            self.encoder.emit(asm::LOAD, r, 0, addend);
            r
        });
        self.encoder.emit(over_addend, r, first, second);
        r
    }

    fn set_mask(&mut self, predicate: Predicate, a: Use, b: Use) {
        let (first, second) = (self.in_register(a), self.anywhere(b));
        self.encoder.compare(predicate, self.encoder.mask(), first, second);
    }

    /// `opcode` on the operands where `a` is not zero, and zero elsewhere.
    fn unless_zero(&mut self, a: Use, opcode: Opcode, operands: (Use, Use)) -> u8 {
        self.set_mask(Predicate::NotEqual, a, constant(ZERO));
        let r = self.binary(opcode, operands);
        self.encoder.emit(asm::AND, r, self.encoder.mask(), Operand::Register(r));
        r
    }

    /// `yes` where the predicate holds, and else `no`.
    fn select(&mut self, predicate: Predicate, [a, b]: [Use; 2], yes: Use, no: Use) -> u8 {
        self.set_mask(predicate, a, b);
        let (yes, no, r) = (self.anywhere(yes), self.anywhere(no), self.fresh());
        let mask = self.encoder.mask();
        self.encoder.emit(asm::AND, r, mask, yes);
        self.encoder.emit(asm::AND_NOT, mask, mask, no);
        self.encoder.emit(asm::OR, r, r, Operand::Register(mask));
        r
    }

    /// Emits instruction number `at`. Returns false, having emitted nothing, if it has no code.
    pub fn translate(&mut self, at: usize, instruction: &Instruction) -> bool {
        let next = self.next_uses[at];
        let uses @ [a, b, c] =
            [0, 1, 2].map(|k| Use { slot: instruction.operands[k], next: next[k] });
        let (zero, one) = (constant(ZERO), constant(ONE));
        self.at = at;
        self.pinned =
            uses.iter().filter_map(|u| self.find(u.slot)).fold(0, |bits, r| bits | 1 << r);
        let r = match instruction.code {
            Code::Add => self.binary(asm::ADD, self.ordered(a, b)),
            Code::Mul => self.binary(asm::MUL, self.ordered(a, b)),
            Code::Sub => self.binary(asm::SUB, (a, b)),
            Code::MulAdd => self.fused(asm::MUL_ADD, uses),
            Code::MulSub => self.fused(asm::MUL_SUB, uses),
            Code::NegMulAdd => self.fused(asm::NEG_MUL_ADD, uses),
            Code::Other(Op::Div) => self.binary(asm::DIV, (a, b)),
            Code::Other(Op::Sqrt) => self.binary(asm::SQRT, (a, a)),
            Code::Other(Op::Neg) => self.binary(asm::MUL, (a, constant(MINUS_ONE))),
            Code::Other(Op::MaskedMul) => self.unless_zero(a, asm::MUL, (a, b)),
            Code::Other(Op::InverseOrZero) => self.unless_zero(a, asm::DIV, (one, a)),
            Code::Other(Op::Select) => self.select(Predicate::NotEqual, [a, zero], b, c),
            Code::Other(Op::Lt) => self.select(Predicate::Less, [a, b], one, zero),
            Code::Other(Op::Le) => self.select(Predicate::LessOrEqual, [a, b], one, zero),
            Code::Other(Op::Eq) => self.select(Predicate::Equal, [a, b], one, zero),
            Code::Other(_) => return false,
        };
        for value in uses {
            if let Some(held) = self.find(value.slot).map(|r| &mut self.held[r as usize]) {
                *held = held
                    .filter(|_| value.next != NEVER)
                    .map(|h| Held { next_use: value.next, ..h });
            }
        }
        self.hold(r, Held { slot: instruction.target, next_use: next[3], dirty: true });
        true
    }

    /// Brings the slots up to date, and returns after this `last` code.
    pub fn end_function(&mut self, last: &[u8]) {
        (0..self.encoder.registers()).for_each(|r| self.evict(r));
        self.encoder.append(last);
        self.encoder.ret();
    }
}

/// A constant that the translation itself reads. It is never overwritten, and first to be evicted.
fn constant(slot: u32) -> Use {
    Use { slot, next: NEVER - 1 }
}
