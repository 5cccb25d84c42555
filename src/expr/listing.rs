//! A tape as plain data, for a compiler of another language.

use super::code::Code;
use super::transfer::Transfer;
use super::{Port, Tape};

#[cfg_attr(feature = "python", derive(pyo3::IntoPyObject))]
pub struct Listing {
    pub slots: usize,
    pub constants: Vec<(u32, f64)>,
    /// `(slot, array, offset)`
    pub inputs: Vec<(usize, usize, usize)>,
    pub outputs: Vec<(usize, usize, usize)>,
    /// The outputs that are constants: `(value, array, offset)`.
    pub fixed: Vec<(f64, usize, usize)>,
    /// The operation's name, its target and its operands.
    pub code: Vec<(String, u32, u32, u32, u32)>,
    /// Each table's length, and then its entries. A table is known by its place here.
    pub tables: Vec<f64>,
}

impl Tape {
    /// With each input at its `offset`.
    pub fn listing(&self, offset: impl Fn(Port) -> usize) -> Listing {
        let ports = |groups: &[Transfer]| -> Vec<_> {
            let each =
                groups.iter().flat_map(|g| g.entries().iter().map(move |e| (e.0, g.array, e.1)));
            each.collect()
        };
        let moved = |(slot, array, at)| (slot, array, offset(Port { array, offset: at }));
        let code = self.main.routine.code.iter().map(|i| {
            let name = match i.code {
                Code::Other(op) => format!("{op:?}"),
                code => format!("{code:?}"),
            };
            (name, i.target, i.operands[0], i.operands[1], i.operands[2])
        });
        Listing {
            slots: self.main.routine.slots,
            constants: self.main.routine.constants.clone(),
            inputs: ports(&self.main.routine.inputs).into_iter().map(moved).collect(),
            outputs: ports(&self.main.routine.outputs),
            fixed: self
                .main
                .routine
                .fixed
                .iter()
                .map(|&(value, port)| (value, port.array, port.offset))
                .collect(),
            code: code.collect(),
            tables: self.main.routine.tables.clone(),
        }
    }
}
