//! Tables of numbers that expressions search and read.

use rustc_hash::FxHashMap;

use super::Op;

/// All tables of a graph, end to end. A table is known by its place, where its length stands.
#[derive(Clone, Debug, Default)]
pub struct Tables {
    pub(super) data: Vec<f64>,
    places: FxHashMap<Vec<u64>, usize>,
}

impl Tables {
    pub fn add(&mut self, values: &[f64]) -> usize {
        *self.places.entry(values.iter().map(|v| v.to_bits()).collect()).or_insert_with(|| {
            self.data.push(values.len() as f64);
            self.data.extend(values);
            self.data.len() - values.len() - 1
        })
    }
}

/// The table at `place` of `data`.
#[inline(always)]
pub fn at(data: &[f64], place: f64) -> &[f64] {
    &data[place as usize + 1..][..data[place as usize] as usize]
}

/// [`Op::Search`] or [`Op::Fetch`] on a table that is not empty.
#[inline(always)]
pub fn read(op: Op, table: &[f64], x: f64) -> f64 {
    match op {
        Op::Search => table.partition_point(|&entry| entry <= x) as f64,
        _ => table[(x as usize).min(table.len() - 1)],
    }
}
