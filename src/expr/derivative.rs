//! Symbolic derivatives. A Hessian is the [`Graph::jacobian`] of a [`Graph::gradient`].
//!
//! At a kink the derivative is that of one branch, and `abs` has slope 0 at 0. So has a function
//! with a finite value but an infinite slope at the edge of its domain, such as `sqrt` or `asin`.
//! That keeps the derivative of a guarded function, such as `asin(clip(s, −1, 1))`, finite.

use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::Term;
use super::{Graph, Id, Op};
use crate::error::Result;

/// A node with more users than this is taken to feed a layer of weights.
const MANY_USERS: usize = 16;

/// One term `weight · value` of a sum to be differentiated, with the weight held fixed.
#[derive(Clone, Copy)]
pub struct Seed {
    pub value: Id,
    pub weight: Id,
    /// Where the weight is zero the term vanishes, even if the value is NaN.
    pub masked: bool,
}

/// A set of nodes that gives them up in their order.
struct Queue {
    bits: Vec<u64>,
    /// No word before this has a bit set.
    first: usize,
}

impl Queue {
    fn push(&mut self, id: Id) {
        self.bits[id.index() / 64] |= 1 << (id.index() % 64);
        self.first = self.first.min(id.index() / 64);
    }

    fn pop(&mut self) -> Option<Id> {
        self.first += self.bits[self.first..].iter().position(|&word| word != 0)?;
        let word = &mut self.bits[self.first];
        let id = Id(64 * self.first as u32 + word.trailing_zeros());
        *word &= *word - 1;
        Some(id)
    }
}

impl Graph {
    /// The derivative of the node `y = op(a, b)` by its operand number `which`.
    pub(super) fn partial(&mut self, y: Id, op: Op, [a, b, _]: [Id; 3], which: usize) -> Id {
        let inverse = |g: &mut Self, x| g.op(Op::Div, &[Id::ONE, x]);
        let one_plus_square = |g: &mut Self, sign: f64, x| {
            let square = g.mul(x, x);
            g.op(if sign > 0.0 { Op::Add } else { Op::Sub }, &[Id::ONE, square])
        };
        let inverse_root = |g: &mut Self, x| {
            let root = g.op(Op::Sqrt, &[x]);
            g.op(Op::InverseOrZero, &[root])
        };
        let (factor, partial) = match (op, which) {
            (Op::Add, _) | (Op::Sub | Op::Fmod, 0) => (1.0, Id::ONE),
            (Op::Neg | Op::Sub, _) => (-1.0, Id::ONE),
            (Op::Mul | Op::MaskedMul, _) => (1.0, [b, a][which]),
            (Op::Div, 0) => (1.0, inverse(self, b)),
            (Op::Div, _) => {
                let reciprocal = inverse(self, b);
                (-1.0, self.mul(y, reciprocal))
            }
            (Op::Abs, _) => (1.0, self.op(Op::Sign, &[a])),
            (Op::Sqrt, _) => (0.5, self.op(Op::InverseOrZero, &[y])),
            (Op::InverseOrZero, _) => (-1.0, self.mul(y, y)),
            (Op::Cbrt, _) => {
                let reciprocal = self.op(Op::InverseOrZero, &[a]);
                (1.0 / 3.0, self.mul(y, reciprocal))
            }
            (Op::Exp, _) => (1.0, y),
            (Op::Expm1, _) => (1.0, self.op(Op::Exp, &[a])),
            (Op::Log, _) => (1.0, inverse(self, a)),
            (Op::Log2, _) => (std::f64::consts::LOG2_E, inverse(self, a)),
            (Op::Log10, _) => (std::f64::consts::LOG10_E, inverse(self, a)),
            (Op::Log1p, _) => {
                let sum = self.add(Id::ONE, a);
                (1.0, inverse(self, sum))
            }
            (Op::Sin, _) => (1.0, self.op(Op::Cos, &[a])),
            (Op::Cos, _) => (-1.0, self.op(Op::Sin, &[a])),
            (Op::Tan, _) => (1.0, one_plus_square(self, 1.0, y)),
            (Op::Tanh, _) => (1.0, one_plus_square(self, -1.0, y)),
            (Op::Sinh, _) => (1.0, self.op(Op::Cosh, &[a])),
            (Op::Cosh, _) => (1.0, self.op(Op::Sinh, &[a])),
            (Op::Atan | Op::Atanh, _) => {
                let sum = one_plus_square(self, if op == Op::Atan { 1.0 } else { -1.0 }, a);
                (1.0, inverse(self, sum))
            }
            (Op::Asin | Op::Acos | Op::Asinh, _) => {
                let sum = one_plus_square(self, if op == Op::Asinh { 1.0 } else { -1.0 }, a);
                (if op == Op::Acos { -1.0 } else { 1.0 }, inverse_root(self, sum))
            }
            (Op::Acosh, _) => {
                let square = self.mul(a, a);
                let difference = self.sub(square, Id::ONE);
                (1.0, inverse_root(self, difference))
            }
            (Op::Pow, 0) => {
                let lowered = self.sub(b, Id::ONE);
                let power = self.op(Op::Pow, &[a, lowered]);
                let negative = self.op(Op::Lt, &[lowered, Id::ZERO]);
                let at_zero = self.op(Op::Select, &[negative, Id::ZERO, power]);
                let power = self.op(Op::Select, &[a, power, at_zero]);
                (1.0, self.op(Op::MaskedMul, &[b, power]))
            }
            (Op::Pow, _) => {
                let log = self.op(Op::Log, &[a]);
                (1.0, self.op(Op::MaskedMul, &[y, log]))
            }
            (Op::Atan2, _) => {
                let (aa, bb) = (self.mul(a, a), self.mul(b, b));
                let sum = self.add(aa, bb);
                let reciprocal = self.op(Op::InverseOrZero, &[sum]);
                ([1.0, -1.0][which], self.mul([b, a][which], reciprocal))
            }
            (Op::Hypot, _) => {
                let reciprocal = self.op(Op::InverseOrZero, &[y]);
                (1.0, self.mul([a, b][which], reciprocal))
            }
            (Op::Fmod, _) => {
                let multiple = self.sub(a, y);
                (-1.0, self.op(Op::Div, &[multiple, b]))
            }
            (Op::Copysign, 0) => {
                let signs = (self.op(Op::Sign, &[a]), self.op(Op::Copysign, &[Id::ONE, b]));
                (1.0, self.mul(signs.0, signs.1))
            }
            // Piecewise constant, or a choice between branches, which the sweeps handle.
            (Op::Sign | Op::Floor | Op::Lt | Op::Le | Op::Eq | Op::Copysign, _) => (1.0, Id::ZERO),
            (Op::Select | Op::Min | Op::Max | Op::Search | Op::Fetch, _) => (1.0, Id::ZERO),
        };
        self.scale(factor, partial)
    }

    /// `[condition, yes, no]` if the operation chooses between two of its operands.
    fn branches(&mut self, op: Op, [a, b, c]: [Id; 3]) -> Option<[Id; 3]> {
        match op {
            Op::Select => Some([a, b, c]),
            Op::Min => Some([self.op(Op::Le, &[a, b]), a, b]),
            Op::Max => Some([self.op(Op::Le, &[b, a]), a, b]),
            _ => None,
        }
    }

    /// The operands of the choices among these nodes that come with their opposite, as in pivoting.
    /// Both branches are then taken, so neither needs the guards that would slow all before them.
    fn swaps(&self, nodes: &[Id]) -> FxHashSet<[Id; 3]> {
        let choice = |y: &Id| match self.terms[y.index()] {
            Term::Op(Op::Select, operands) => Some(operands),
            _ => None,
        };
        let all: FxHashSet<_> = nodes.iter().filter_map(choice).collect();
        all.iter().copied().filter(|&[test, yes, no]| all.contains(&[test, no, yes])).collect()
    }

    /// The gradient of a weighted sum by the inputs `by`, in one reverse sweep.
    pub fn gradient(&mut self, seeds: &[Seed], by: &[Id]) -> Result<Vec<Id>> {
        let mut adjoint = vec![(Id::ZERO, false); self.terms.len()];
        let push = |g: &mut Self, adjoint: &mut [(Id, bool)], to: Id, term: Id, masked: bool| {
            let (sum, was_masked) = adjoint[to.index()];
            adjoint[to.index()] = (g.add(sum, term), was_masked || masked);
        };
        for seed in seeds {
            push(self, &mut adjoint, seed.value, seed.weight, seed.masked);
        }
        let (varies, order) = (self.varying(by), self.needed(seeds.iter().map(|s| s.value)));
        let swaps = self.swaps(&order);
        for y in order.into_iter().rev() {
            let (weight, masked) = adjoint[y.index()];
            let Term::Op(op, operands) = self.terms[y.index()] else { continue };
            let is_swap = op == Op::Select && swaps.contains(&operands);
            if (weight == Id::ZERO && !is_swap) || !varies[y.index()] || op.reads_table() {
                continue;
            }
            if let Some([condition, yes, no]) = self.branches(op, operands) {
                // Half a swap that no derivative passes through may hide a branch after all.
                let hides = !is_swap || masked || weight == Id::ZERO;
                for (to, pair) in [(yes, [weight, Id::ZERO]), (no, [Id::ZERO, weight])] {
                    let term = self.op(Op::Select, &[condition, pair[0], pair[1]]);
                    push(self, &mut adjoint, to, term, hides);
                }
                continue;
            }
            for which in (0..op.arity()).filter(|&k| varies[operands[k].index()]) {
                let partial = self.partial(y, op, operands, which);
                let guarded = op == Op::MaskedMul && which == 1;
                let term = match (guarded, masked) {
                    (true, _) => self.op(Op::MaskedMul, &[partial, weight]),
                    (_, true) => self.op(Op::MaskedMul, &[weight, partial]),
                    _ => self.mul(weight, partial),
                };
                push(self, &mut adjoint, operands[which], term, masked || guarded);
            }
            self.check_size()?;
        }
        Ok(by.iter().map(|x| adjoint[x.index()].0).collect())
    }

    /// For each node, by position: whether it reads one of these inputs.
    pub fn varying(&self, by: &[Id]) -> Vec<bool> {
        let ports: FxHashSet<_> = by.iter().filter_map(|&x| self.port(x)).collect();
        self.depends(|port| ports.contains(&port))
    }

    /// The entries `(output, input, derivative)` that are not identically zero, input by input.
    ///
    /// Each forward sweep visits only the nodes that its input reaches, so the work follows the
    /// size of the result and not the number of inputs.
    pub fn jacobian(&mut self, outputs: &[Id], by: &[Id]) -> Result<Vec<(usize, usize, Id)>> {
        let size = self.terms.len();
        let mut users = vec![Vec::new(); size];
        for y in self.needed(outputs.iter().copied()) {
            self.operands(y).iter().for_each(|o| users[o.index()].push(y));
        }
        let mut rows = FxHashMap::<Id, Vec<usize>>::default();
        outputs.iter().enumerate().for_each(|(i, &y)| rows.entry(y).or_default().push(i));
        let (mut tangent, mut queue) =
            (vec![Id::ZERO; size], Queue { bits: vec![0; size.div_ceil(64)], first: 0 });
        let mut entries = Vec::new();
        for (j, &x) in by.iter().enumerate() {
            let mut reached = Vec::new();
            queue.push(x);
            while let Some(y) = queue.pop() {
                let dy = if y == x { Id::ONE } else { self.tangent(y, &tangent, &users) };
                if dy != Id::ZERO {
                    tangent[y.index()] = dy;
                    reached.push(y);
                    users[y.index()].iter().for_each(|&user| queue.push(user));
                    entries.extend(rows.get(&y).into_iter().flatten().map(|&i| (i, j, dy)));
                }
            }
            reached.iter().for_each(|y| tangent[y.index()] = Id::ZERO);
            self.check_size()?;
        }
        Ok(entries)
    }

    fn tangent(&mut self, y: Id, tangent: &[Id], users: &[Vec<Id>]) -> Id {
        let Term::Op(op, operands) = self.terms[y.index()] else { return Id::ZERO };
        if let Some([condition, yes, no]) = self.branches(op, operands) {
            return self.op(Op::Select, &[condition, tangent[yes.index()], tangent[no.index()]]);
        }
        let mut sum = Id::ZERO;
        for which in 0..op.arity() {
            let d = tangent[operands[which].index()];
            if d == Id::ZERO {
                continue;
            }
            let partial = self.partial(y, op, operands, which);
            let term = match (op, which) {
                (Op::MaskedMul, 1) => self.op(op, &[partial, d]),
                // These slopes can be infinite where a guard keeps the argument from moving.
                (
                    Op::MaskedMul
                    | Op::Pow
                    | Op::Log
                    | Op::Log1p
                    | Op::Log2
                    | Op::Log10
                    | Op::Atanh,
                    _,
                ) => self.op(Op::MaskedMul, &[d, partial]),
                // Merged with each of its users' factors, that of `d` would make many new constants.
                _ if users[operands[which].index()].len() > MANY_USERS => {
                    self.unmerged_mul(partial, d)
                }
                _ => self.mul(d, partial),
            };
            sum = self.add(sum, term);
        }
        sum
    }
}
