//! Which entries of the QP's matrices can be nonzero.

use std::ops::Range;

use super::lagrangian::Matrices;
use super::{source, target};
use crate::expr::{Graph, Id};
use crate::qp::{Layout, Pattern, RowKind};

/// Skipping the zeros of `F` pays from so many states on, and up to this share of its work. Each
/// run of rows counts as one more row.
const LEAST_STATES: usize = 16;
const MOST_WORK: f64 = 0.8;

fn readers(l: Layout, matrices: &Matrices) -> Option<Vec<Vec<Range<usize>>>> {
    // For each row of `F`, whether each of its vectors has an entry.
    let mut read = vec![false; l.nx * l.zv()];
    let dynamics = matrices.outputs.iter().filter(|(_, port)| port.array == target::F);
    dynamics.for_each(|(_, port)| read[port.offset / 4] = true);
    let runs = |v: usize| -> Vec<_> {
        let rows: Vec<_> = (0..l.nx).filter(|k| read[k * l.zv() + v]).collect();
        rows.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len()).collect()
    };
    let readers: Vec<_> = (0..l.zv()).map(runs).collect();
    let work: usize = readers.iter().flatten().map(|run| run.len() + 1).sum();
    (l.nx >= LEAST_STATES && work as f64 <= MOST_WORK * read.len() as f64).then_some(readers)
}

/// Whether each row is affine in the plan, from its `values` and `matrices` at a running stage and
/// at the last. One that also reads a single variable is a plain bound.
pub fn affine_rows(graph: &Graph, values: [&[Id]; 2], matrices: &[Matrices; 2]) -> Vec<bool> {
    let varies = graph.depends(|port| port.array == source::Z);
    // A jump has no slope, so the slopes alone do not show it.
    let kinked = graph.kinked(|port| port.array == source::Z);
    let is_smooth = |r: usize| values.iter().all(|rows| !kinked[rows[r].index()]);
    let mut affine: Vec<_> = (0..values[0].len()).map(is_smooth).collect();
    for &(r, _, slope) in matrices.iter().flat_map(|m| &m.rows) {
        affine[r] &= !varies[slope.index()];
    }
    affine
}

pub fn of(affine: &[bool], l: Layout, matrices: &[Matrices; 2]) -> Pattern {
    let derivatives = matrices.iter().flat_map(|m| &m.rows);
    let mut entries: Vec<_> = derivatives.clone().map(|d| (d.0, d.1)).collect();
    entries.sort_unstable();
    entries.dedup();
    let span = |r| entries.partition_point(|e| e.0 < r)..entries.partition_point(|e| e.0 <= r);
    let spans: Vec<_> = (0..l.rows).map(span).collect();
    let kind = |n: usize| if n == 1 { RowKind::ControlBound } else { RowKind::Controls };
    let mut kinds: Vec<_> = spans.iter().map(|span| kind(span.len())).collect();
    let bounds =
        spans.iter().zip(affine).map(|(span, &affine)| affine && span.len() == 1).collect();
    for &(r, column, _) in derivatives {
        if column < l.px() || !affine[r] {
            kinds[r] = RowKind::General;
        }
    }
    Pattern { entries, spans, kinds, bounds, readers: readers(l, &matrices[0]) }
}
