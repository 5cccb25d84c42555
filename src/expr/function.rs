//! A traced function as plain data: the form in which it is passed in and saved.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::graph::{RESULTS, System};
use super::{Graph, Id, Op, Port, table};
use crate::error::{Result, ensure};
use crate::limits;
use crate::linalg::all_finite;

/// One operation. Operands are the positions of earlier nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Node {
    Const(f64),
    X(usize),
    U(usize),
    UPrev(usize),
    /// 1 where a previous control exists, else 0.
    HasPrev,
    XRef(usize),
    URef(usize),
    /// The parameter's position, and the entry's within it.
    Parameter(usize, usize),
    /// A number that the controller works out: see `Problem::supplied`.
    Supplied(usize),
    /// Operand `t` at stage `t`; the last one is held.
    Stagewise(Vec<usize>),
    Op(Op, Vec<usize>),
    /// Numbers for [`Op::Search`] and [`Op::Fetch`].
    Table(Vec<f64>),
    /// The sum of the entries of a table, which is the first operand, times the other operands.
    Dot(Vec<usize>),
    /// An unknown of an implicit equation.
    Unknown(usize),
    /// Equations in as many unknowns, with the arguments as their `X`.
    System(Function),
    /// The root of a system. The operands are the system, a guess and the arguments.
    Root(Vec<usize>),
    /// A root's position, and one of its results: the unknowns, then the inverse Jacobian.
    Entry(usize, usize),
}

/// Scalar expressions of the state, the control, the references and the parameters.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Function {
    pub(crate) nodes: Vec<Node>,
    pub(crate) outputs: Vec<usize>,
}

/// The system that `function` is the residual of.
fn system(function: &Function, inputs: usize) -> Result<System> {
    let n = function.outputs.len();
    ensure!(
        (1..=inputs.min(limits::DIMENSION)).contains(&n),
        "an implicit step has {n} unknowns; the limit is {}",
        limits::DIMENSION
    );
    let nested = function.nodes.iter().any(|node| matches!(node, Node::System(_)));
    ensure!(!nested, "an implicit step must not hold another");
    let mut graph = Graph::new();
    let outputs = function.import(&mut graph, ("implicit step", n), |g, node, _| match *node {
        Node::Unknown(i) if i < n => Some(g.input(0, i)),
        Node::X(i) if i < inputs - n => Some(g.input(0, n + i)),
        _ => None,
    })?;
    let unknowns = graph.inputs(0, 0..n);
    let entries = graph.jacobian(&outputs, &unknowns)?;
    let to = |offset| Port { array: 0, offset };
    let residual: Vec<_> = outputs.iter().enumerate().map(|(i, &id)| (id, to(i))).collect();
    let jacobian: Vec<_> = entries.iter().map(|&(i, j, id)| (id, to(i * n + j))).collect();
    Ok(System { unknowns: n, graph, outputs: [residual, jacobian] })
}

impl Function {
    /// For each node: whether it must be computed just as it is written.
    ///
    /// The graph may otherwise change a node's last bit or the sign of its zero, which only a
    /// [sharp](Op::is_sharp) operation further on would show. It would also cancel `0 · a`, `0 / a`
    /// and `a − a`, although `a` may be NaN.
    fn literal_nodes(&self) -> Vec<bool> {
        let mut literal = vec![false; self.nodes.len()];
        let is_zero = |&p: &usize| self.nodes.get(p) == Some(&Node::Const(0.0));
        for (at, node) in self.nodes.iter().enumerate().rev() {
            let Node::Op(op, operands) = node else { continue };
            for (which, &p) in operands.iter().enumerate().filter(|(_, p)| **p < at) {
                literal[p] |= literal[at] || op.is_sharp(which);
            }
            literal[at] |= match (op, &operands[..]) {
                (Op::Mul | Op::Div, _) => operands.iter().any(is_zero),
                (Op::Sub, [a, b]) => a == b || is_zero(a),
                _ => false,
            };
        }
        literal
    }

    /// The outputs on plain numbers. The function must have been imported without an error.
    /// Roots read as NaN.
    pub(crate) fn evaluate(&self, leaf: impl Fn(&Node) -> f64) -> Vec<f64> {
        let mut values: Vec<f64> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            values.push(match node {
                Node::Const(value) => *value,
                Node::Stagewise(positions) => values[positions[0]],
                Node::Op(op, positions) if op.reads_table() => match &self.nodes[positions[0]] {
                    Node::Table(entries) => table::read(*op, entries, values[positions[1]]),
                    _ => f64::NAN,
                },
                Node::Dot(positions) => {
                    let weights = self.weights_of(positions).into_iter().flatten();
                    weights.zip(&positions[1..]).map(|(weight, &p)| weight * values[p]).sum()
                }
                Node::Table(_) | Node::System(_) | Node::Root(_) | Node::Entry(..) => f64::NAN,
                Node::Op(op, positions) => {
                    let [a, b, c] = [0, 1, 2].map(|k| positions.get(k).map_or(0.0, |&p| values[p]));
                    op.apply(a, b, c)
                }
                _ => leaf(node),
            });
        }
        self.outputs.iter().map(|&o| values[o]).collect()
    }

    fn weights_of(&self, operands: &[usize]) -> Option<&[f64]> {
        match self.nodes.get(*operands.first()?)? {
            Node::Table(weights) if weights.len() + 1 == operands.len() => Some(weights),
            _ => None,
        }
    }

    fn system_of(&self, operands: &[usize]) -> Option<&Self> {
        match self.nodes.get(*operands.first()?)? {
            Node::System(function) => Some(function),
            _ => None,
        }
    }

    /// Checks the function and adds it to `graph`, returning its `size` outputs.
    ///
    /// This is the only way from outside data to a tape. `leaf` supplies each node that is no
    /// constant or operation, given its operands, or `None` if the node has no meaning here.
    pub(crate) fn import(
        &self,
        graph: &mut Graph,
        (name, size): (&str, usize),
        mut leaf: impl FnMut(&mut Graph, &Node, &[Id]) -> Option<Id>,
    ) -> Result<Vec<Id>> {
        let count = self.nodes.len();
        ensure!(
            count <= limits::OPERATIONS,
            "the {name} has {count} operations; the limit is {}",
            limits::OPERATIONS
        );
        let outputs = self.outputs.len();
        ensure!(outputs == size, "the {name} must have {size} outputs, got {outputs}");
        let mut ids: Vec<Id> = Vec::with_capacity(count);
        let (mut operands, literal) = (Vec::new(), self.literal_nodes());
        let mut systems = FxHashMap::<[usize; 2], Arc<System>>::default();
        for (at, node) in self.nodes.iter().enumerate() {
            operands.clear();
            if let Node::Op(_, positions)
            | Node::Stagewise(positions)
            | Node::Root(positions)
            | Node::Dot(positions) = node
            {
                ensure!(
                    positions.iter().all(|&p| p < at),
                    "node {at} of the {name} refers to a later node"
                );
                operands.extend(positions.iter().map(|&p| ids[p]));
            }
            let id = match node {
                Node::Const(value) => value.is_finite().then(|| graph.literal_constant(*value)),
                Node::Op(op, _) if operands.len() != op.arity() => None,
                Node::Op(op, positions) if op.reads_table() => {
                    matches!(self.nodes[positions[0]], Node::Table(_))
                        .then(|| graph.op(*op, &operands))
                }
                Node::Op(op, _) => {
                    let smooth = graph.smoothing.and_then(|w| graph.smoothed(*op, &operands, w));
                    Some(smooth.unwrap_or_else(|| match literal[at] {
                        true => graph.literal(*op, &operands),
                        false => graph.op(*op, &operands),
                    }))
                }
                Node::Table(entries) => (!entries.is_empty() && all_finite(entries)).then(|| {
                    let place = graph.tables.add(entries);
                    graph.constant(place as f64)
                }),
                Node::Dot(positions) => self.weights_of(positions).map(|weights| {
                    weights.iter().zip(&operands[1..]).fold(Id::ZERO, |sum, (&weight, &id)| {
                        let term = graph.scale(weight, id);
                        graph.add(sum, term)
                    })
                }),
                Node::System(_) => Some(Id::ZERO),
                Node::Root(positions) => match self.system_of(positions) {
                    Some(function) => {
                        let key = [positions[0], positions.len()];
                        if let Entry::Vacant(vacant) = systems.entry(key) {
                            vacant.insert(system(function, operands.len() - 1)?.into());
                        }
                        Some(graph.root(&systems[&key], &operands[1..]))
                    }
                    None => None,
                },
                &Node::Entry(root, k) => match self.nodes[..at].get(root) {
                    Some(Node::Root(positions)) => {
                        let n = self.system_of(positions).map_or(0, |f| f.outputs.len());
                        let first = graph.port(ids[root]).filter(|_| k < n * (n + 1));
                        first.map(|port| graph.input(RESULTS, port.offset + k))
                    }
                    _ => None,
                },
                _ => leaf(graph, node, &operands),
            };
            ensure!(id.is_some(), "node {at} of the {name} is not valid there: {node:?}");
            ids.extend(id);
            graph.check_size()?;
        }
        ensure!(self.outputs.iter().all(|&o| o < count), "an output of the {name} is no node");
        Ok(self.outputs.iter().map(|&o| ids[o]).collect())
    }
}
