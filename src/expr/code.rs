//! Straight-line code on a small set of slots, as the interpreter and the compiler take it.

use super::transfer::Transfer;
use super::{Op, Port};

/// The slots of the constants that every tape has.
pub(super) const ZERO: u32 = 0;
pub(super) const ONE: u32 = 1;
pub(super) const MINUS_ONE: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Code {
    Add,
    Sub,
    Mul,
    /// `a b + c`
    MulAdd,
    /// `a b − c`
    MulSub,
    /// `c − a b`
    NegMulAdd,
    Other(Op),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Instruction {
    pub code: Code,
    pub target: u32,
    pub operands: [u32; 3],
}

/// Constants and outputs keep their slots; the others are reused.
#[derive(Debug)]
pub(super) struct Routine {
    pub slots: usize,
    pub constants: Vec<(u32, f64)>,
    pub inputs: Vec<Transfer>,
    pub code: Vec<Instruction>,
    pub outputs: Vec<Transfer>,
    /// Outputs that never change, and that the code does not write.
    pub fixed: Vec<(f64, Port)>,
    pub tables: Vec<f64>,
}
