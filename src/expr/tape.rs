//! Flattens part of a graph to straight-line code on a small set of reused slots.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::code::{Code, Instruction, MINUS_ONE, Routine};
use super::graph::{RESULTS, Root, System, Term};
use super::pass::Compiled;
use super::transfer::Transfer;
use super::{Graph, Id, Op, Port};

fn transfers(mut ports: Vec<(u32, Port)>, spare: Option<u32>) -> Vec<Transfer> {
    ports.sort_by_key(|(_, port)| port.array);
    let transfer = |ports: &[(u32, Port)]| {
        let entries = ports.iter().map(|&(slot, port)| (slot as usize, port.offset));
        Transfer::new(ports[0].1.array, entries.collect(), spare)
    };
    ports.chunk_by(|a, b| a.1.array == b.1.array).map(transfer).collect()
}

/// The constants that complete the vectors of the `padded` arrays in which two or three outputs vary.
fn fillings(graph: &Graph, outputs: &[(Id, Port)], padded: &[usize]) -> Vec<(Id, Port)> {
    let mut vectors = BTreeMap::new();
    for &(id, port) in outputs.iter().filter(|(_, port)| padded.contains(&port.array)) {
        vectors.entry((port.array, port.offset / 4)).or_insert([Id::ZERO; 4])[port.offset % 4] = id;
    }
    let mut fillings = Vec::new();
    for ((array, vector), ids) in vectors {
        let constant = (0..4).filter(|&k| graph.value(ids[k]).is_some());
        if constant.clone().count() <= 2 {
            fillings.extend(constant.map(|k| (ids[k], Port { array, offset: 4 * vector + k })));
        }
    }
    fillings
}

/// Code for part of a graph.
pub struct Tape {
    pub(super) main: Arc<Compiled>,
    /// The roots to find first, in order, each with code for its inputs, residual and Jacobian.
    pub(super) roots: Vec<(Root, [Arc<Compiled>; 3])>,
}

/// Moves the sine and the cosine of an angle next to each other, since they share their work.
fn paired(graph: &Graph, order: &[Id]) -> Vec<Id> {
    let mut first_of = FxHashMap::default();
    let mut place = |id: Id| match graph.terms[id.index()] {
        Term::Op(Op::Sin | Op::Cos, [angle, ..]) => *first_of.entry(angle).or_insert(id),
        _ => id,
    };
    let mut placed: Vec<_> = order.iter().map(|&id| (place(id), id)).collect();
    placed.sort();
    placed.into_iter().map(|(_, id)| id).collect()
}

/// The operations behind `roots` in order, with each product that has one use fused into it.
fn fuse(graph: &Graph, order: &[Id], roots: &[Id]) -> Vec<(Id, Code, [Id; 3])> {
    let mut uses = vec![0u32; graph.terms.len()];
    for id in order.iter().flat_map(|&y| graph.operands(y)).chain(roots) {
        uses[id.index()] += 1;
    }
    let product = |id: Id| match graph.terms[id.index()] {
        Term::Op(Op::Mul, [a, b, _]) if uses[id.index()] == 1 => Some((a, b)),
        _ => None,
    };
    let mut absorbed = vec![false; graph.terms.len()];
    let mut steps = Vec::new();
    for &y in order {
        let Term::Op(op, operands @ [a, b, _]) = graph.terms[y.index()] else { continue };
        let mut absorb = |id: Id, code, (p, q), other| {
            absorbed[id.index()] = true;
            (code, [p, q, other])
        };
        let product = |id| product(id).filter(|_| !graph.literal.contains(&y));
        let (code, operands) = match (op, product(a), product(b)) {
            (Op::Add, _, Some(pair)) => absorb(b, Code::MulAdd, pair, a),
            (Op::Add, Some(pair), _) => absorb(a, Code::MulAdd, pair, b),
            (Op::Sub, _, Some(pair)) => absorb(b, Code::NegMulAdd, pair, a),
            (Op::Sub, Some(pair), _) => absorb(a, Code::MulSub, pair, b),
            (Op::Add, ..) => (Code::Add, operands),
            (Op::Sub, ..) => (Code::Sub, operands),
            (Op::Mul, ..) => (Code::Mul, operands),
            _ => (Code::Other(op), operands),
        };
        steps.push((y, code, operands));
    }
    steps.retain(|(y, ..)| !absorbed[y.index()]);
    steps
}

/// New numbers for the slots, lowest for those that go to memory most. Those have shorter addresses.
fn by_traffic(code: &[Instruction], slots: u32) -> Vec<u32> {
    const LONG_AFTER: usize = 8;
    // For each slot, its reads long after its last use, and that use.
    let mut traffic = vec![(0, 0); slots as usize];
    for (at, instruction) in code.iter().enumerate() {
        for &slot in &instruction.operands {
            let (reads, last) = traffic[slot as usize];
            traffic[slot as usize] = (reads + usize::from(at > last + LONG_AFTER), at);
        }
        traffic[instruction.target as usize].1 = at;
    }
    let mut order: Vec<u32> = (0..slots).collect();
    order[MINUS_ONE as usize + 1..]
        .sort_by_key(|&slot| std::cmp::Reverse(traffic[slot as usize].0));
    let mut renamed = vec![0; order.len()];
    order.iter().zip(0..).for_each(|(&old, new)| renamed[old as usize] = new);
    renamed
}

impl Tape {
    pub fn reads(&self, array: usize) -> bool {
        self.main.routine.inputs.iter().any(|group| group.array == array)
    }

    pub fn compile(graph: &Graph, outputs: &[(Id, Port)]) -> Self {
        Self::compile_padded(graph, outputs, &[])
    }

    /// The rows of the `padded` arrays are whole vectors, and zero wherever there is no output.
    pub fn compile_padded(graph: &Graph, outputs: &[(Id, Port)], padded: &[usize]) -> Self {
        let (main, mut roots) = (Self::without_roots(graph, outputs, padded), Vec::new());
        let results = main.routine.inputs.iter().find(|group| group.array == RESULTS);
        let (extent, mut systems) = (results.map_or(0, Transfer::extent), FxHashMap::default());
        for root in graph.roots.iter().filter(|root| extent > root.first) {
            let to = |(offset, &id)| (id, Port { array: 0, offset });
            let outputs: Vec<_> = root.inputs.iter().enumerate().map(to).collect();
            let System { graph: own, outputs: parts, .. } = &*root.system;
            let compiled = || parts.each_ref().map(|part| Self::without_roots(own, part, &[]));
            let [residual, jacobian] =
                systems.entry(Arc::as_ptr(&root.system)).or_insert_with(compiled).clone();
            roots.push((
                root.clone(),
                [Self::without_roots(graph, &outputs, &[]), residual, jacobian],
            ));
        }
        Self { main, roots }
    }

    fn without_roots(graph: &Graph, outputs: &[(Id, Port)], padded: &[usize]) -> Arc<Compiled> {
        let mut written = fillings(graph, outputs, padded);
        let filled: FxHashSet<_> = written.iter().map(|&(_, port)| port).collect();
        let rest = outputs.iter().filter(|(_, port)| !filled.contains(port));
        let fixed = rest.filter_map(|&(id, port)| Some((graph.value(id)?, port))).collect();
        written.extend(outputs.iter().filter(|(id, _)| graph.value(*id).is_none()));
        let roots: Vec<Id> = written.iter().map(|&(id, _)| id).collect();
        let order = graph.needed(roots.iter().copied().chain([Id::ZERO, Id::ONE, Id::MINUS_ONE]));
        let steps = fuse(graph, &paired(graph, &order), &roots);

        let mut last_use = vec![0; graph.terms.len()];
        for (at, (.., operands)) in steps.iter().enumerate() {
            operands.iter().for_each(|o| last_use[o.index()] = at);
        }
        roots.iter().for_each(|o| last_use[o.index()] = usize::MAX);

        let mut slot = vec![0u32; graph.terms.len()];
        let (mut constants, mut inputs, mut slots) = (Vec::new(), Vec::new(), 0);
        for &id in &order {
            if let Some(value) = graph.value(id) {
                constants.push((slots, value));
                last_use[id.index()] = usize::MAX;
            } else if let Some(port) = graph.port(id) {
                inputs.push((slots, port));
            } else {
                continue;
            }
            slot[id.index()] = slots;
            slots += 1;
        }
        let mut free = Vec::new();
        let mut code = Vec::with_capacity(steps.len());
        for (at, &(y, kind, operands)) in steps.iter().enumerate() {
            for o in operands {
                if last_use[o.index()] == at {
                    last_use[o.index()] = usize::MAX;
                    free.push(slot[o.index()]);
                }
            }
            let target = free.pop().unwrap_or_else(|| {
                slots += 1;
                slots - 1
            });
            slot[y.index()] = target;
            code.push(Instruction {
                code: kind,
                target,
                operands: operands.map(|o| slot[o.index()]),
            });
        }
        let renamed = by_traffic(&code, slots);
        let rename = |slot: &mut u32| *slot = renamed[*slot as usize];
        code.iter_mut().flat_map(|i| i.operands.iter_mut().chain([&mut i.target])).for_each(rename);
        constants
            .iter_mut()
            .map(|c| &mut c.0)
            .chain(inputs.iter_mut().map(|i| &mut i.0))
            .for_each(rename);
        let outputs =
            written.iter().map(|&(id, port)| (renamed[slot[id.index()] as usize], port)).collect();
        let (inputs, outputs) = (transfers(inputs, Some(slots)), transfers(outputs, None));
        let searches = code.iter().any(|i| matches!(i.code, Code::Other(op) if op.reads_table()));
        let tables = if searches { graph.tables.data.clone() } else { Vec::new() };
        let slots = slots as usize + 1;
        Compiled::new(Routine { slots, constants, inputs, code, outputs, fixed, tables }).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::expr::Evaluator;

    #[test]
    fn only_a_padded_array_is_written_between_its_outputs() {
        let mut graph = Graph::new();
        let (x, seven) = (graph.input(0, 0), graph.constant(7.0));
        let both = |(id, offset)| [0, 1].map(|array| (id, Port { array, offset }));
        let outputs = [(x, 0), (seven, 1), (x, 3), (x, 5)].map(both).concat();
        let tape = Arc::new(Tape::compile_padded(&graph, &outputs, &[0]));
        let [mut padded, mut plain] = [[9.0; 5 * 8]; 2];
        let targets = &mut [(&mut padded[..], 8), (&mut plain[..], 8)];
        Evaluator::new(&tape, 0..5).run(&[(&[1.0, 2.0, 3.0, 4.0, 5.0], 1)], targets);
        for ((padded, plain), x) in padded.chunks(8).zip(plain.chunks(8)).zip((1..).map(f64::from))
        {
            assert_eq!(padded, [x, 7.0, 0.0, x, 9.0, x, 9.0, 9.0]);
            assert_eq!(plain, [x, 9.0, 9.0, x, 9.0, x, 9.0, 9.0]);
        }
    }
}
