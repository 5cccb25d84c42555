//! Executes one instruction of a tape on `V` vectors.

use super::code::{Code, Instruction};
use super::{Op, table, trig};
use crate::linalg::{F4, Isa};

#[inline(always)]
pub fn execute<I: Isa, const V: usize>(
    isa: I,
    instruction: &Instruction,
    slots: &mut [[F4; V]],
    tables: &[f64],
) {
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
        Code::Other(Op::Sin) => each!(v => trig::sine_and_cosine(isa, a[v])[0]),
        Code::Other(Op::Cos) => each!(v => trig::sine_and_cosine(isa, a[v])[1]),
        // With the operation known at compile time, these loops become vector instructions.
        Code::Other(Op::Neg) => lanewise!(Op::Neg),
        Code::Other(Op::Div) => lanewise!(Op::Div),
        Code::Other(Op::Sqrt) => lanewise!(Op::Sqrt),
        Code::Other(Op::Select) => lanewise!(Op::Select),
        Code::Other(Op::MaskedMul) => lanewise!(Op::MaskedMul),
        Code::Other(Op::InverseOrZero) => lanewise!(Op::InverseOrZero),
        Code::Other(Op::Min) => lanewise!(Op::Min),
        Code::Other(Op::Max) => lanewise!(Op::Max),
        Code::Other(Op::Search) => each!(v => table::search(table::at(tables, a[0].0[0]), b[v])),
        Code::Other(Op::Fetch) => {
            let (entries, fetch) = (table::at(tables, a[0].0[0]), table::fetch);
            for (y, &F4([p, q, r, s])) in y.iter_mut().zip(b) {
                *y = F4([
                    fetch(entries, p),
                    fetch(entries, q),
                    fetch(entries, r),
                    fetch(entries, s),
                ]);
            }
        }
        Code::Other(op) => each!(v => scalar(op, a[v], b[v])),
    }
    slots[instruction.target as usize] = y;
}

#[inline(never)]
fn scalar(op: Op, a: F4, b: F4) -> F4 {
    a.zip(b, |a, b| op.apply(a, b, 0.0))
}
