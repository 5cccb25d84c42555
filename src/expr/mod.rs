//! Expressions: as traced and saved ([`Function`]), as differentiated ([`Graph`]), as run ([`Tape`]).

mod code;
mod derivative;
mod evaluator;
mod function;
mod graph;
mod interpreter;
mod jit;
mod lifting;
mod listing;
mod op;
mod outer;
mod pass;
mod root;
mod smoothing;
mod table;
mod tape;
mod trace;
mod transfer;
mod trig;

pub(crate) use derivative::Seed;
pub(crate) use evaluator::Evaluator;
pub(crate) use function::Function;
pub(crate) use function::Node;
pub(crate) use graph::{Graph, Id, Port};
pub(crate) use lifting::Entries;
pub(crate) use listing::Listing;
pub(crate) use op::Op;
pub(crate) use tape::Tape;
pub use trace::Expr;
pub(crate) use transfer::Source;
