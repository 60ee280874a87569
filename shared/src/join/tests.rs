//! Each join against a nested loop.

use super::*;
use crate::{Error, Result};

/// On a coarse grid, so that many only touch; with points, empties and boxes without bounds.
fn boxes(seed: u64, count: usize) -> Vec<Bbox> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut next = || {
        let (x, y) = (f64::from(random.u8(..100)), f64::from(random.u8(..100)));
        match random.u32(..300) {
            0 => Bbox::EVERYTHING,
            1..10 => Bbox::EMPTY,
            10..100 => Bbox::point(x, y),
            _ => Bbox::new(
                x,
                y,
                x + f64::from(random.u8(..6)),
                y + f64::from(random.u8(..6)),
            ),
        }
    };
    (0..count).map(|_| next()).collect()
}

type Emit<'a> = &'a mut dyn FnMut(u32, u32) -> Result<()>;

fn pairs<T>(join: impl FnOnce(Emit) -> Result<T>) -> (Vec<(u32, u32)>, T) {
    let mut pairs = Vec::new();
    let result = join(&mut |left, right| {
        pairs.push((left, right));
        Ok(())
    });
    pairs.sort_unstable();
    (pairs, result.unwrap())
}

#[test]
fn every_join_finds_each_pair_once_in_memory_and_spilled() {
    for (seed, sizes) in [(0, 0), (0, 9), (9, 0), (1, 1), (40, 2500), (1500, 1200)]
        .iter()
        .enumerate()
    {
        let (left, right) = (
            boxes(seed as u64, sizes.0),
            boxes(100 + seed as u64, sizes.1),
        );
        let (expected, ()) = pairs(|emit| {
            for (a, i) in entries(&left) {
                entries(&right)
                    .filter(|(b, _)| a.intersects(b))
                    .try_for_each(|(_, j)| emit(i, j))?;
            }
            Ok(())
        });
        let tree = BoxTree::new(&left);
        assert_eq!(
            pairs(|emit| rtree_join(&tree, &BoxTree::new(&right), emit)).0,
            expected
        );
        for memory in [usize::MAX, 4096] {
            let slots = pairs(|emit| slot_index_join(&tree, &right, memory, emit));
            let hashed = pairs(|emit| hash_join(&left, &right, memory, emit));
            for (found, spilled) in [slots, hashed] {
                assert_eq!(found, expected);
                assert_eq!(spilled.bytes > 0, memory == 4096 && sizes.1 > 1000);
            }
        }
    }
}

#[test]
fn a_join_stops_at_the_first_error() {
    let (all, mut calls) = (boxes(1, 500), 0);
    let tree = BoxTree::new(&all);
    let mut stop = |_, _| {
        calls += 1;
        Err(Error::limit("enough"))
    };
    assert!(rtree_join(&tree, &tree, &mut stop).is_err());
    assert!(slot_index_join(&tree, &all, usize::MAX, &mut stop).is_err());
    assert!(hash_join(&all, &all, usize::MAX, &mut stop).is_err());
    assert_eq!(calls, 3);
}

#[test]
fn merged_boxes_cover_every_box() {
    for (count, at_most) in [
        (0, 4),
        (1, 0),
        (5, 0),
        (5, 4),
        (900, 1),
        (900, 50),
        (900, 850),
    ] {
        let all = boxes(7, count);
        let merged = merge_boxes(&all, at_most);
        assert!(merged.len() <= at_most.max(1));
        assert!(entries(&all).all(|(bbox, _)| merged.iter().any(|cover| cover.contains(&bbox))));
    }
}

#[test]
fn merging_keeps_clusters_apart() {
    let cluster = |x: f64, y: f64| {
        (0..30).map(move |i| Bbox::point(x + f64::from(i % 6), y + f64::from(i / 6)))
    };
    let all: Vec<_> = cluster(0.0, 0.0)
        .chain(cluster(900.0, 10.0))
        .chain(cluster(400.0, 700.0))
        .collect();
    assert_eq!(
        merge_boxes(&all, 3).iter().map(Bbox::area).sum::<f64>(),
        60.0
    );
}
