//! The active set: a state for each row of each stage.

#[derive(Clone, Copy, Debug, PartialEq, bytemuck::NoUninit)]
#[repr(u8)]
pub enum RowState {
    Inactive = 0,
    /// Held as an equality.
    Active = 1,
    /// A soft row that is violated and pays its penalty.
    Exceeded = 2,
}

/// Compares as bytes, which is many times as quick.
pub fn same_states(a: &[RowState], b: &[RowState]) -> bool {
    bytemuck::cast_slice::<_, u8>(a) == bytemuck::cast_slice::<_, u8>(b)
}

pub fn all_inactive(states: &[RowState]) -> bool {
    states.iter().fold(0, |bits, &state| bits | state as u8) == 0
}

/// Visits the position of each row that is not inactive. Most are, so it tests eight at a time.
#[inline(always)]
pub fn for_each_engaged(states: &[RowState], mut visit: impl FnMut(usize)) {
    let (words, rest) = bytemuck::cast_slice::<_, u8>(states).as_chunks();
    let last = rest.iter().rev().fold(0, |bits, &state| bits << 8 | u64::from(state));
    for w in 0..words.len() + 1 {
        // No state has more than one bit set.
        let mut bits = words.get(w).map_or(last, |&word| u64::from_le_bytes(word));
        while bits != 0 {
            visit(8 * w + bits.trailing_zeros() as usize / 8);
            bits &= bits - 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::RowState::*;
    use super::*;

    #[test]
    fn the_engaged_rows_are_those_of_a_plain_search() {
        let rng = &mut fastrand::Rng::with_seed(3);
        for count in (0..30).cycle().take(300) {
            let draw = |_| [Inactive, Inactive, Active, Exceeded][rng.usize(..4)];
            let (states, mut found): (Vec<_>, _) = ((0..count).map(draw).collect(), Vec::new());
            for_each_engaged(&states, |i| found.push(i));
            assert_eq!(all_inactive(&states), found.is_empty());
            assert_eq!(found, (0..count).filter(|&i| states[i] != Inactive).collect::<Vec<_>>());
        }
    }
}
