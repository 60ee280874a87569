//! Takes out the stretches of vertices that came before, in either direction.
//!
//! Neighbouring areas each hold their common boundary, as a rule in opposite directions. This is LZ77 on
//! vertices. A copy is three counts: the new vertices that come before it, twice its length plus one if it
//! runs backward, and how far back its first vertex lies.

use super::{Input, Room, damaged, write_count};
use crate::Result;

/// A larger table finds repeats from further back, and leaves the cache.
const MOST_SLOTS: usize = 1 << 20;

/// Leaves only the new vertices, and gives the copies.
pub(super) fn remove(xs: &mut Vec<u64>, ys: &mut Vec<u64>) -> Vec<u8> {
    let vertex = |at: usize| (xs[at], ys[at]);
    let slots = (2 * xs.len()).next_power_of_two().min(MOST_SLOTS);
    let mut latest = vec![u32::MAX; slots];
    let (mut copies, mut kept) = (vec![], vec![]);
    let (mut at, mut new_from) = (0, 0);
    while at < xs.len() {
        let hash = (xs[at] ^ ys[at].rotate_left(29)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        let earlier = std::mem::replace(&mut latest[hash as usize & (slots - 1)], at as u32);
        let earlier = earlier as usize;
        if earlier >= at || vertex(earlier) != vertex(at) {
            at += 1;
            continue;
        }
        let is_same = |(from, to): &(usize, usize)| vertex(*from) == vertex(*to);
        let forward = (earlier..at).zip(at..xs.len()).take_while(is_same).count();
        let backward = (0..=earlier).rev().zip(at..xs.len()).take_while(is_same);
        let backward = backward.count();
        let length = forward.max(backward);
        // A vertex alone is as cheap as a step from its neighbour.
        if length > 1 {
            write_count(at - new_from, &mut copies);
            write_count(2 * length + usize::from(backward > forward), &mut copies);
            write_count(at - earlier, &mut copies);
            kept.push(new_from..at);
            new_from = at + length;
        }
        at += length;
    }
    kept.push(new_from..xs.len());
    for numbers in [xs, ys] {
        let mut end = 0;
        for range in &kept {
            numbers.copy_within(range.clone(), end);
            end += range.len();
        }
        numbers.truncate(end);
    }
    copies
}

/// One axis of all the vertices, from that of the new ones.
pub(super) fn restore(mut new: &[u64], mut copies: Input, room: &mut Room) -> Result<Vec<u64>> {
    let mut all = Vec::with_capacity(new.len());
    while !copies.0.is_empty() {
        let (before, code, back) = (copies.count()?, copies.count()?, copies.count()?);
        all.extend_from_slice(new.split_off(..before).ok_or_else(damaged)?);
        let (length, is_backward, end) = (code / 2, code % 2 == 1, all.len());
        room.spend(length, 8)?;
        let after = is_backward.then_some(length.saturating_sub(1));
        let start = back.checked_add(after.unwrap_or(0));
        let start = start.and_then(|back| end.checked_sub(back));
        let start = start.filter(|start| length <= end - start);
        let start = start.ok_or_else(damaged)?;
        all.extend_from_within(start..start + length);
        if is_backward {
            all[end..].reverse();
        }
    }
    all.extend_from_slice(new);
    Ok(all)
}
