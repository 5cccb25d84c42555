//! Brings a problem's functions into one graph, over the arrays of the solver.

use rustc_hash::FxHashMap;

use super::source;
use crate::error::Result;
use crate::expr::{Function, Graph, Id, Node, Op};
use crate::problem::{Integrator, Place, Problem};
use crate::qp::Layout;

/// What a stage-wise input holds at one stage.
#[derive(Clone, Copy, Debug)]
pub enum Entry {
    Constant(f64),
    /// A position among the entries of all parameters.
    Value(usize),
}

/// Which inputs a function may read.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Scope {
    Parameters,
    /// Also the state and the control.
    Model,
    /// Also the actuators' states, and what is supplied.
    Plan,
    /// As the model, with the unknowns of an implicit one.
    Residual,
    /// Also the previous control and the references.
    Cost,
    /// The same, with the move from the previous control scaled to one step of the model.
    Rows,
}

/// A problem's expressions at the stages `0..T` or at the last one.
pub struct Stage {
    pub cost: Id,
    /// The next state; empty at the last stage.
    pub step: Vec<Id>,
    pub rows: Vec<Id>,
}

pub struct Lowered<'a> {
    problem: &'a Problem,
    layout: Layout,
    /// Where each parameter starts among the entries of all, and then what is supplied.
    offsets: Vec<usize>,
    known_tables: FxHashMap<Vec<Id>, usize>,
    pub graph: Graph,
    /// The stage-wise inputs. The last entry of each is held.
    pub tables: Vec<Vec<Entry>>,
}

impl<'a> Lowered<'a> {
    pub fn new(problem: &'a Problem, layout: Layout) -> Self {
        let (graph, tables, known_tables) = (Graph::new(), Vec::new(), FxHashMap::default());
        Self { problem, layout, offsets: problem.offsets(), known_tables, graph, tables }
    }

    /// At the `terminal` stage there is no control, and it reads as zero.
    fn import(
        &mut self,
        function: &Function,
        what: (&str, usize),
        scope: Scope,
        terminal: bool,
    ) -> Result<Vec<Id>> {
        let Self { problem, layout: l, offsets, known_tables, graph, tables } = self;
        let (nx, states, nu) = (problem.model.nx(), problem.states(), l.nu);
        let supplied = offsets[offsets.len() - 1];
        let mut table = |graph: &mut Graph, ids: &[Id]| {
            let entry = |&id: &Id| match graph.port(id) {
                Some(port) => (port.array == source::VALUES).then_some(Entry::Value(port.offset)),
                None => graph.value(id).map(Entry::Constant),
            };
            let entries: Vec<Entry> = ids.iter().map(entry).collect::<Option<_>>()?;
            let k = *known_tables.entry(ids.to_vec()).or_insert_with(|| {
                tables.push(entries);
                tables.len() - 1
            });
            Some(graph.input(source::TABLES, k))
        };
        function.import(graph, what, |graph, node, ids| {
            let (needs, array, offset) = match *node {
                Node::U(i) | Node::URef(i) if i < nu && terminal => return Some(Id::ZERO),
                Node::X(i) if i < nx => (Scope::Model, source::Z, i),
                Node::X(i) if i < states && scope == Scope::Plan => (scope, source::Z, i),
                Node::Supplied(i)
                    if i <= problem.supplied() && matches!(scope, Scope::Plan | Scope::Cost) =>
                {
                    (scope, source::VALUES, supplied + i)
                }
                Node::U(i) if i < nu => (Scope::Model, source::Z, l.px() + i),
                Node::UPrev(i) if i < nu && scope == Scope::Rows && !terminal => {
                    let [last, u] = [states + i, l.px() + i].map(|j| graph.input(source::Z, j));
                    let (discount, change) = (graph.input(source::HAS_PREV, 1), graph.sub(u, last));
                    let excused = graph.mul(discount, change);
                    return Some(graph.add(last, excused));
                }
                Node::UPrev(i) if i < nu => (Scope::Cost, source::Z, states + i),
                Node::Unknown(i) if i < what.1 && scope == Scope::Residual => {
                    (Scope::Model, source::LAM, i)
                }
                Node::HasPrev => (Scope::Cost, source::HAS_PREV, 0),
                Node::XRef(i) if i < problem.references() => (Scope::Cost, source::X_REF, i),
                Node::URef(i) if i < nu => (Scope::Cost, source::U_REF, i),
                Node::Parameter(p, i) if i < problem.parameters.get(p)?.value.len() => {
                    let value = graph.input(source::VALUES, offsets[p] + i);
                    let mut places = problem.disturbances().iter().map(|d| d.on);
                    let estimated = places.position(|on| on == Place::Parameter(p, i));
                    return Some(match estimated.filter(|_| scope != Scope::Parameters) {
                        Some(k) => {
                            let offset = graph.input(source::VALUES, supplied + k);
                            graph.add(value, offset)
                        }
                        None => value,
                    });
                }
                Node::Stagewise(_) if (1..=l.stages()).contains(&ids.len()) => {
                    return table(graph, ids).or_else(|| {
                        // The entries are expressions: choose among them by the stage's number.
                        let numbers: Vec<Id> =
                            (0..ids.len()).map(|t| graph.constant(t as f64)).collect();
                        let stage = table(graph, &numbers)?;
                        Some(numbers.iter().zip(ids).fold(ids[0], |other, (&t, &id)| {
                            let now = graph.op(Op::Eq, &[stage, t]);
                            graph.op(Op::Select, &[now, id, other])
                        }))
                    });
                }
                _ => return None,
            };
            (needs <= scope).then(|| graph.input(array, offset))
        })
    }

    pub fn stage(&mut self, terminal: bool) -> Result<Stage> {
        let (problem, l) = (self.problem, self.layout);
        let costs = self.import(&problem.cost, ("cost", 2), Scope::Cost, terminal)?;
        let mut stage =
            Stage { cost: costs[usize::from(terminal)], step: Vec::new(), rows: Vec::new() };
        for constraint in &problem.constraints {
            let what = ("constraint", constraint.rows.len());
            stage.rows.extend(self.import(&constraint.g, what, Scope::Rows, terminal)?);
        }
        if !terminal {
            let (step, scope) = match &problem.sensing {
                Some(sensing) => (&sensing.plan, Scope::Plan),
                None => (&problem.model.step, Scope::Model),
            };
            let nx = problem.states();
            stage.step = self.import(step, ("model", nx), scope, false)?;
            stage.step.extend(self.graph.inputs(source::Z, l.px()..l.px() + l.nx - nx));
        }
        Ok(stage)
    }

    /// `(row, [linear, quadratic])` for each soft row.
    pub fn penalties(&mut self) -> Result<Vec<(usize, [Id; 2])>> {
        let (mut penalties, mut first) = (Vec::new(), 0);
        for constraint in &self.problem.constraints {
            let count = constraint.rows.len();
            if let Some(soft) = &constraint.soft {
                let ids = self.import(soft, ("penalty", 2 * count), Scope::Parameters, false)?;
                penalties.extend((first..).zip(ids.as_chunks().0.iter().copied()));
            }
            first += count;
        }
        Ok(penalties)
    }

    /// Checks the forms of the model that the solver itself does not use.
    pub fn check_model(mut self) -> Result<()> {
        let model = &self.problem.model;
        if self.problem.sensing.is_some() {
            self.import(&model.step, ("model", model.nx()), Scope::Model, false)?;
        }
        let Some(continuous) = &model.continuous else { return Ok(()) };
        let (size, scope) = match continuous.integrator {
            Integrator::Hold => (model.nx() * (model.nx() + model.nu() + 1), Scope::Parameters),
            Integrator::Radau => {
                (continuous.function.outputs.len().max(model.nx()), Scope::Residual)
            }
            _ => (model.nx(), Scope::Model),
        };
        self.import(&continuous.function, ("continuous model", size), scope, false).map(drop)
    }
}
