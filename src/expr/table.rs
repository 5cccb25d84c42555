//! Tables of numbers that expressions search and read.

use std::hint::select_unpredictable;

use rustc_hash::FxHashMap;

use super::Op;
use crate::linalg::F4;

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
    &data[index(place) + 1..][..index(data[index(place)])]
}

/// A cast through 32 bits saturates with fewer instructions.
#[inline(always)]
fn index(x: f64) -> usize {
    x as u32 as usize
}

/// [`Op::Search`] in four lanes, whose bisections then need not wait for each other.
#[inline(always)]
pub fn search(table: &[f64], F4(x): F4) -> F4 {
    let (mut low, mut size) = ([0; 4], table.len());
    while size > 1 {
        let half = size / 2;
        for l in 0..4 {
            low[l] = select_unpredictable(table[low[l] + half] <= x[l], low[l] + half, low[l]);
        }
        size -= half;
    }
    let count = |l: usize| f64::from((low[l] + usize::from(table[low[l]] <= x[l])) as u32);
    F4([count(0), count(1), count(2), count(3)])
}

#[inline(always)]
pub fn fetch(table: &[f64], x: f64) -> f64 {
    table[index(x).min(table.len() - 1)]
}

/// [`Op::Search`] or [`Op::Fetch`] on a table that is not empty.
pub fn read(op: Op, table: &[f64], x: f64) -> f64 {
    match op {
        Op::Search => table.partition_point(|&entry| entry <= x) as f64,
        _ => fetch(table, x),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn four_searches_are_each_the_scalar_one() {
        for size in 1..40 {
            let table: Vec<f64> = (0..size).map(|k| f64::from(k / 2)).collect();
            for k in -2..size {
                let x = F4([f64::from(k), f64::from(k) + 0.5, f64::NAN, f64::INFINITY]);
                assert_eq!(search(&table, x), x.map(|x| read(Op::Search, &table, x)));
            }
        }
    }
}
