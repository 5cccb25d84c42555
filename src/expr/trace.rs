//! Expressions written in Rust.

use std::ops::{Add, Div, Mul, Neg, Sub};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Function, Node, Op};

/// A symbolic number. Arithmetic on it records an expression.
#[derive(Clone)]
pub struct Expr(Rc<Term>);

struct Term {
    node: Node,
    operands: Vec<Expr>,
}

impl Drop for Term {
    /// Unlinks in a loop, since a recursive drop of a long chain would overflow the stack.
    fn drop(&mut self) {
        let mut pending = std::mem::take(&mut self.operands);
        while let Some(Expr(term)) = pending.pop() {
            if let Some(mut last) = Rc::into_inner(term) {
                pending.append(&mut last.operands);
            }
        }
    }
}

macro_rules! elementary {
    ($($name:ident $op:ident),*) => {$(
        #[doc = concat!("The symbolic [`f64::", stringify!($name), "`].")]
        pub fn $name(&self) -> Self {
            Self::op(Op::$op, vec![self.clone()])
        }
    )*};
}

impl Expr {
    pub(crate) fn leaf(node: Node) -> Self {
        Self(Rc::new(Term { node, operands: Vec::new() }))
    }

    fn op(op: Op, operands: Vec<Self>) -> Self {
        Self(Rc::new(Term { node: Node::Op(op, Vec::new()), operands }))
    }

    elementary!(sin Sin, cos Cos, tan Tan, atan Atan, tanh Tanh, exp Exp, ln Log, sqrt Sqrt, abs Abs);
}

impl From<f64> for Expr {
    fn from(value: f64) -> Self {
        Self::leaf(Node::Const(value))
    }
}

impl From<&Expr> for Expr {
    fn from(value: &Expr) -> Self {
        value.clone()
    }
}

macro_rules! arithmetic {
    ($($op:ident $method:ident),*) => {$(
        impl<T: Into<Expr>> $op<T> for Expr {
            type Output = Expr;
            fn $method(self, other: T) -> Expr {
                Expr::op(Op::$op, vec![self, other.into()])
            }
        }
        impl<T: Into<Expr>> $op<T> for &Expr {
            type Output = Expr;
            fn $method(self, other: T) -> Expr {
                self.clone().$method(other)
            }
        }
    )*};
}
arithmetic!(Add add, Sub sub, Mul mul, Div div);

impl Neg for Expr {
    type Output = Expr;
    fn neg(self) -> Expr {
        Expr::op(Op::Neg, vec![self])
    }
}

impl FromIterator<Expr> for Function {
    fn from_iter<T: IntoIterator<Item = Expr>>(outputs: T) -> Self {
        let outputs: Vec<Expr> = outputs.into_iter().collect();
        let mut position = FxHashMap::default();
        let mut nodes = Vec::new();
        let mut stack: Vec<&Expr> = outputs.iter().collect();
        while let Some(&Expr(term)) = stack.last().as_ref() {
            let known = |e: &Expr| position.get(&Rc::as_ptr(&e.0)).copied();
            if let Some(missing) = term.operands.iter().find(|e| known(e).is_none()) {
                stack.push(missing);
                continue;
            }
            let node = match &term.node {
                Node::Op(op, _) => Node::Op(*op, term.operands.iter().filter_map(known).collect()),
                leaf => leaf.clone(),
            };
            position.entry(Rc::as_ptr(term)).or_insert_with(|| {
                nodes.push(node);
                nodes.len() - 1
            });
            stack.pop();
        }
        Self { nodes, outputs: outputs.iter().map(|e| position[&Rc::as_ptr(&e.0)]).collect() }
    }
}
