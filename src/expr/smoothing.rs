//! Rounds kinks off over a width `ε` to either side, and changes nothing beyond that.

use super::graph::Term;
use super::{Graph, Id, Op};

impl Graph {
    /// `1 − |d| / ε`, or 0 if that is less.
    fn nearness(&mut self, d: Id, width: Id) -> Id {
        let (minus, positive) = (self.neg(d), self.op(Op::Le, &[Id::ZERO, d]));
        let distance = self.op(Op::Select, &[positive, d, minus]);
        let share = self.op(Op::Div, &[distance, width]);
        let (inside, rest) = (self.op(Op::Lt, &[share, Id::ONE]), self.sub(Id::ONE, share));
        self.op(Op::Select, &[inside, rest, Id::ZERO])
    }

    /// What `max(d, 0)` lacks to be twice differentiable.
    fn fillet(&mut self, d: Id, width: Id) -> Id {
        let (near, three) = (self.nearness(d, width), self.constant(3.0));
        let cube = self.op(Op::Pow, &[near, three]);
        let scaled = self.mul(width, cube);
        self.scale(1.0 / 6.0, scaled)
    }

    /// The smooth stand-in for an operation that has a kink or a jump.
    pub(super) fn smoothed(&mut self, op: Op, operands: &[Id], width: Id) -> Option<Id> {
        let (op, a, b) = match (op, operands) {
            (Op::Abs, &[a]) => (Op::Max, a, self.neg(a)),
            (Op::Min | Op::Max, &[a, b]) => (op, a, b),
            (Op::Select, &[condition, yes, no]) => return self.blend(condition, yes, no, width),
            _ => return None,
        };
        let (exact, d) =
            (self.op(op, &[a, b]), if op == Op::Max { self.sub(a, b) } else { self.sub(b, a) });
        let fillet = self.fillet(d, width);
        Some(self.op(if op == Op::Max { Op::Add } else { Op::Sub }, &[exact, fillet]))
    }

    /// Near the switch, each branch takes in some of the other, if that has a value.
    fn blend(&mut self, condition: Id, yes: Id, no: Id, width: Id) -> Option<Id> {
        let comparison = match self.terms[condition.index()] {
            Term::Op(Op::Mul, [comparison, Id::ONE, _]) => comparison,
            _ => condition,
        };
        let Term::Op(Op::Lt | Op::Le, [a, b, _]) = self.terms[comparison.index()] else {
            return None;
        };
        let own = self.op(Op::Select, &[condition, yes, no]);
        let other = self.op(Op::Select, &[condition, no, yes]);
        let (gap, d, three) = (self.sub(other, own), self.sub(a, b), self.constant(3.0));
        let near = self.nearness(d, width);
        let cube = self.op(Op::Pow, &[near, three]);
        let (share, size) = (self.scale(0.5, cube), self.op(Op::Abs, &[gap]));
        let (change, largest) = (self.mul(share, gap), self.constant(f64::MAX));
        let (finite, mixed) = (self.op(Op::Le, &[size, largest]), self.add(own, change));
        let both = self.mul(finite, near);
        Some(self.op(Op::Select, &[both, mixed, own]))
    }
}
