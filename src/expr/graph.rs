//! A hash-consed expression graph that simplifies as it grows.
//!
//! Operands always precede their users, so every pass is a loop over positions and no depth of
//! expression can overflow the stack.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Op;
use super::table::{self, Tables};
use crate::error::{Result, ensure};
use crate::limits;

/// A node's position in its graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(pub(super) u32);

impl Id {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(1);
    pub const MINUS_ONE: Self = Self(2);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Where a tape reads or writes a number: an array, and a place within one stage's part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Port {
    pub array: usize,
    pub offset: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Term {
    /// The bits of a number.
    Const(u64),
    Input(u32, u32),
    /// Operands beyond the arity are zero.
    Op(Op, [Id; 3]),
}

/// The array in which a tape finds the results of its roots.
pub const RESULTS: usize = 15;

/// `F(w, a) = 0`, in a graph of its own that reads `[w; a]`.
pub struct System {
    pub unknowns: usize,
    pub graph: Graph,
    /// `F`, and `∂F/∂w` by rows.
    pub outputs: [Vec<(Id, Port)>; 2],
}

impl System {
    /// The root, and then the rows of the inverse of `∂F/∂w`.
    pub fn results(&self) -> usize {
        self.unknowns * (self.unknowns + 1)
    }
}

/// One use of a system in a graph.
#[derive(Clone)]
pub struct Root {
    pub system: Arc<System>,
    /// The guess of `w`, then `a`.
    pub inputs: Vec<Id>,
    /// Where its results start in [`RESULTS`].
    pub first: usize,
}

#[derive(Clone, Default)]
pub struct Graph {
    pub(super) terms: Vec<Term>,
    /// For each node, the first operation that has it as its newest operand. That is mostly the only
    /// one, and near in memory, so the map holds just the others.
    first_users: Vec<Option<Id>>,
    known: FxHashMap<Term, Id>,
    /// The sums that must round as they are written, so that no product is fused into them.
    pub(super) literal: FxHashSet<Id>,
    pub(super) tables: Tables,
    pub(super) roots: Vec<Root>,
    /// If set, the width over which imported functions have their kinks rounded off.
    pub smoothing: Option<Id>,
}

impl Graph {
    pub fn new() -> Self {
        let mut graph = Self::default();
        graph.constant(0.0);
        graph.constant(1.0);
        graph.constant(-1.0);
        graph
    }

    pub fn check_size(&self) -> Result<()> {
        ensure!(
            self.terms.len() <= limits::GRAPH_NODES,
            "the expressions and their derivatives exceed the limit of {} operations",
            limits::GRAPH_NODES
        );
        Ok(())
    }

    fn intern(&mut self, term: Term) -> Id {
        let new = Id(self.terms.len() as u32);
        let first = match term {
            Term::Op(_, [a, b, c]) => Some(&mut self.first_users[a.max(b).max(c).index()]),
            _ => None,
        };
        let id = match first.map(|first| *first.get_or_insert(new)) {
            Some(id) if id == new || self.terms[id.index()] == term => id,
            _ => *self.known.entry(term).or_insert(new),
        };
        if id == new {
            self.terms.push(term);
            self.first_users.push(None);
        }
        id
    }

    pub fn constant(&mut self, value: f64) -> Id {
        self.intern(Term::Const((value + 0.0).to_bits()))
    }

    /// A constant that keeps the sign of its zero.
    pub fn literal_constant(&mut self, value: f64) -> Id {
        self.intern(Term::Const(value.to_bits()))
    }

    /// [`Self::op`] with the very bits of the operation as written, also for NaN and signed zeros.
    pub fn literal(&mut self, op: Op, operands: &[Id]) -> Id {
        let mut ids = [Id::ZERO; 3];
        ids[..operands.len()].copy_from_slice(operands);
        if let [Some(a), Some(b), Some(c)] = ids.map(|id| self.value(id)) {
            return self.literal_constant(self.apply(op, [a, b, c]));
        }
        if !matches!(op, Op::Add | Op::Sub | Op::Mul | Op::Div | Op::Neg | Op::Copysign) {
            return self.op(op, operands);
        }
        let id = self.intern(Term::Op(op, ids));
        self.literal.insert(id);
        id
    }

    fn apply(&self, op: Op, [a, b, c]: [f64; 3]) -> f64 {
        match op.reads_table() {
            true => table::read(op, table::at(&self.tables.data, a), b),
            false => op.apply(a, b, c),
        }
    }

    /// The first result of the system's root, from a guess and the arguments.
    pub(super) fn root(&mut self, system: &Arc<System>, inputs: &[Id]) -> Id {
        let first = self.roots.last().map_or(0, |root| root.first + root.system.results());
        self.roots.push(Root { system: Arc::clone(system), inputs: inputs.into(), first });
        self.input(RESULTS, first)
    }

    pub fn input(&mut self, array: usize, offset: usize) -> Id {
        self.intern(Term::Input(array as u32, offset as u32))
    }

    pub fn inputs(&mut self, array: usize, offsets: std::ops::Range<usize>) -> Vec<Id> {
        offsets.map(|offset| self.input(array, offset)).collect()
    }

    pub fn value(&self, id: Id) -> Option<f64> {
        match self.terms[id.index()] {
            Term::Const(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    pub fn port(&self, id: Id) -> Option<Port> {
        match self.terms[id.index()] {
            Term::Input(array, offset) => {
                Some(Port { array: array as usize, offset: offset as usize })
            }
            _ => None,
        }
    }

    pub(super) fn operands(&self, id: Id) -> &[Id] {
        match &self.terms[id.index()] {
            Term::Op(op, operands) => &operands[..op.arity()],
            _ => &[],
        }
    }

    pub fn op(&mut self, op: Op, operands: &[Id]) -> Id {
        let mut ids = [Id::ZERO; 3];
        ids[..operands.len()].copy_from_slice(operands);
        if let [Some(a), Some(b), Some(c)] = ids.map(|id| self.value(id)) {
            return self.constant(self.apply(op, [a, b, c]));
        }
        // A commutative operation has one spelling, with any constant first.
        let rank = |id: Id| (self.value(id).is_none(), id);
        if matches!(op, Op::Add | Op::Mul) && rank(ids[0]) > rank(ids[1]) {
            ids.swap(0, 1);
        }
        self.simplified(op, ids).unwrap_or_else(|| self.intern(Term::Op(op, ids)))
    }

    fn negated(&self, id: Id) -> Option<Id> {
        match self.terms[id.index()] {
            Term::Op(Op::Neg, [a, ..]) => Some(a),
            _ => None,
        }
    }

    /// `(c, x)` if the node is the constant `c` times `x`.
    fn scaled(&self, id: Id) -> Option<(f64, Id)> {
        match self.terms[id.index()] {
            Term::Op(Op::Mul, [c, x, _]) => self.value(c).map(|c| (c, x)),
            _ => None,
        }
    }

    /// A cheaper node with the same value, up to rounding. Signs move outwards, where sums
    /// absorb them.
    fn simplified(&mut self, op: Op, [a, b, c]: [Id; 3]) -> Option<Id> {
        let (va, vb) = (self.value(a), self.value(b));
        let (na, nb) = (self.negated(a), self.negated(b));
        Some(match op {
            Op::Neg => match self.scaled(a) {
                Some((c, x)) => self.scale(-c, x),
                None => na?,
            },
            Op::Add if a == Id::ZERO => b,
            Op::Add if nb.is_some() => self.sub(a, nb?),
            Op::Add if na.is_some() => self.sub(b, na?),
            Op::Add if a == b => self.scale(2.0, a),
            Op::Sub if b == Id::ZERO => a,
            Op::Sub if a == Id::ZERO => self.neg(b),
            Op::Sub if a == b => Id::ZERO,
            Op::Sub if nb.is_some() => self.add(a, nb?),
            Op::Sub if na.is_some() => {
                let sum = self.add(na?, b);
                self.neg(sum)
            }
            Op::Mul | Op::Div | Op::Copysign if a == Id::ZERO => Id::ZERO,
            Op::Mul if a == Id::ONE => b,
            Op::Mul if va == Some(-1.0) => self.neg(b),
            Op::Mul if na.is_some() || nb.is_some() => {
                let product = self.mul(na.unwrap_or(a), nb.unwrap_or(b));
                if na.is_some() == nb.is_some() { product } else { self.neg(product) }
            }
            Op::Mul => {
                let (c, x) = self.scaled(b)?;
                let merged = Some(va? * c).filter(|m| m.is_normal())?;
                self.scale(merged, x)
            }
            // This form keeps its derivatives finite where the exponential overflows.
            Op::Div if vb.is_none() => {
                let Term::Op(Op::Exp, [power, ..]) = self.terms[b.index()] else { return None };
                let negated = self.neg(power);
                let decay = self.op(Op::Exp, &[negated]);
                self.mul(a, decay)
            }
            Op::Div => self.scale(Some(1.0 / vb?).filter(|r| r.is_normal())?, a),
            Op::MaskedMul if va.is_some() || vb.is_some() => self.mul(a, b),
            Op::Pow if vb == Some(0.5) => self.op(Op::Sqrt, &[a]),
            Op::Pow => self.integer_power(a, vb.filter(|n| n.fract() == 0.0 && n.abs() <= 16.0)?),
            Op::Select if b == c || va.is_some_and(|v| v != 0.0) => b,
            Op::Select if va == Some(0.0) => c,
            _ => return None,
        })
    }

    fn integer_power(&mut self, base: Id, exponent: f64) -> Id {
        let power = (0..exponent.abs() as usize).fold(Id::ONE, |p, _| self.mul(p, base));
        if exponent < 0.0 { self.op(Op::Div, &[Id::ONE, power]) } else { power }
    }

    pub fn add(&mut self, a: Id, b: Id) -> Id {
        self.op(Op::Add, &[a, b])
    }

    pub fn sub(&mut self, a: Id, b: Id) -> Id {
        self.op(Op::Sub, &[a, b])
    }

    pub fn mul(&mut self, a: Id, b: Id) -> Id {
        self.op(Op::Mul, &[a, b])
    }

    /// [`Self::mul`], but a constant `a` stays apart from any constant factor of `b`.
    pub(super) fn unmerged_mul(&mut self, a: Id, b: Id) -> Id {
        match (self.value(a), self.scaled(b)) {
            (Some(factor), Some(_)) if ![0.0, 1.0].contains(&factor.abs()) => {
                self.intern(Term::Op(Op::Mul, [a, b, Id::ZERO]))
            }
            _ => self.mul(a, b),
        }
    }

    pub fn neg(&mut self, a: Id) -> Id {
        self.op(Op::Neg, &[a])
    }

    pub fn scale(&mut self, factor: f64, a: Id) -> Id {
        let factor = self.constant(factor);
        self.mul(factor, a)
    }

    /// The nodes that `roots` depend on, themselves included, operands first.
    pub(super) fn needed(&self, roots: impl IntoIterator<Item = Id>) -> Vec<Id> {
        let mut seen = vec![false; self.terms.len()];
        roots.into_iter().for_each(|id| seen[id.index()] = true);
        let (mut order, mut end) = (Vec::new(), seen.len());
        while let Some(last) = seen[..end].iter().rposition(|&seen| seen) {
            order.push(Id(last as u32));
            self.operands(Id(last as u32)).iter().for_each(|o| seen[o.index()] = true);
            end = last;
        }
        order.reverse();
        order
    }

    /// For each term, whether it comes through a kink or a jump in the `chosen` inputs.
    pub fn kinked(&self, chosen: impl Fn(Port) -> bool) -> Vec<bool> {
        use Op::*;
        let (depends, mut kinked) = (self.depends(chosen), Vec::with_capacity(self.terms.len()));
        for id in (0..self.terms.len() as u32).map(Id) {
            let own = match self.terms[id.index()] {
                Term::Op(Select, [condition, ..]) => depends[condition.index()],
                Term::Op(
                    Abs | Sign | Floor | Min | Max | Lt | Le | Eq | Fmod | Copysign | Search,
                    _,
                ) => depends[id.index()],
                _ => false,
            };
            kinked.push(own || self.operands(id).iter().any(|o| kinked[o.index()]));
        }
        kinked
    }

    /// How many operations behind `outputs` are at an edge of their domain, where their slope is
    /// taken to be zero.
    pub fn count_edges(&mut self, outputs: &[Id]) -> Id {
        self.needed(outputs.iter().copied()).into_iter().fold(Id::ZERO, |count, id| {
            let Term::Op(Op::Sqrt | Op::Cbrt | Op::Pow, [a, ..]) = self.terms[id.index()] else {
                return count;
            };
            let at_edge = self.op(Op::Eq, &[a, Id::ZERO]);
            self.add(count, at_edge)
        })
    }

    /// For each node, by position: whether it reads an input that `chosen` accepts.
    pub fn depends(&self, chosen: impl Fn(Port) -> bool) -> Vec<bool> {
        let mut depends: Vec<bool> = Vec::with_capacity(self.terms.len());
        for id in (0..self.terms.len() as u32).map(Id) {
            let inherited = self.operands(id).iter().any(|o| depends[o.index()]);
            depends.push(inherited || self.port(id).is_some_and(&chosen));
        }
        depends
    }
}
