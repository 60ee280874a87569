//! A tree of boxes over a shape's segments.
//!
//! Consecutive segments lie close together, so each path's tree is built in one pass, with no
//! sorting, and each of its nodes stands for an unbroken stretch of the path. Only the paths
//! themselves are sorted, under a tree of their own.

use std::ops::ControlFlow;

use super::Bbox;
use super::segment::Segment;
use super::shape::Paths;
use crate::interrupt::checkpoint;

/// Segments to a leaf. Fewer make tests faster, and the index larger and slower to build.
pub(crate) const RUN: usize = 8;
/// Children to a node. It trades the boxes tested at each level against the number of levels.
pub(super) const FAN: usize = 4;
/// The path of a node that holds several.
const MANY: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub bbox: Bbox,
    /// Within one path, its stretch: the vertices `first..=last`.
    pub first: u32,
    pub last: u32,
    path: u32,
    children: (u32, u32),
}

impl Node {
    #[inline]
    pub(crate) fn is_leaf(&self) -> bool {
        self.children.0 == self.children.1
    }

    #[inline]
    pub(crate) fn path(&self) -> Option<usize> {
        (self.path != MANY).then_some(self.path as usize)
    }

    /// Whether a descent of two trees should open this node before `other`.
    #[inline]
    pub(crate) fn opens_before(&self, other: &Self) -> bool {
        let size = |node: &Self| node.bbox.width() + node.bbox.height();
        !self.is_leaf() && (other.is_leaf() || size(self) >= size(other))
    }
}

/// A segment, and where in its shape it is.
#[derive(Clone, Copy)]
pub(crate) struct Edge {
    pub segment: Segment,
    pub path: usize,
    /// The position of its first vertex among the shape's coordinates.
    pub start: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Index {
    pub root: Node,
    nodes: Vec<Node>,
}

impl Index {
    pub(super) fn new(paths: &Paths) -> Self {
        // Each path's levels round up. Growing instead would copy the whole index.
        let leaves = paths.coords.len() / RUN + paths.list.len();
        let mut nodes = Vec::with_capacity(leaves * FAN / (FAN - 1) + leaves / 16 + FAN);
        let mut roots = Vec::with_capacity(paths.list.len());
        for (path, stretch) in (0..).zip(&paths.list) {
            let start = nodes.len();
            let firsts = (stretch.first..stretch.last.max(stretch.first + 1)).step_by(RUN);
            nodes.extend(firsts.map(|first| {
                let last = stretch.last.min(first + RUN as u32);
                let vertices = &paths.coords[first as usize..=last as usize];
                let bbox = Bbox::around(vertices.iter().copied());
                Node {
                    bbox,
                    first,
                    last,
                    path,
                    children: (0, 0),
                }
            }));
            roots.push(stack_levels(&mut nodes, start, path));
        }
        cluster(&mut roots);
        let start = nodes.len();
        nodes.append(&mut roots);
        let root = stack_levels(&mut nodes, start, MANY);
        Self { root, nodes }
    }

    #[inline]
    pub(crate) fn children(&self, node: &Node) -> &[Node] {
        &self.nodes[node.children.0 as usize..node.children.1 as usize]
    }

    /// Visits the highest nodes under `node` that meet `window` and that `stop` accepts.
    #[inline]
    fn search<B>(
        &self,
        node: &Node,
        window: &Bbox,
        stop: impl Fn(&Node) -> bool + Copy,
        visit: &mut impl FnMut(&Node) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        if stop(node) {
            return visit(node);
        }
        for child in self.children(node) {
            if child.bbox.intersects(window) {
                self.search(child, window, stop, visit)?;
            }
        }
        ControlFlow::Continue(())
    }
}

/// Builds levels over `nodes[start..]`, which is not empty, and takes out their root.
fn stack_levels(nodes: &mut Vec<Node>, mut start: usize, path: u32) -> Node {
    while nodes.len() - start > 1 {
        let end = nodes.len();
        for from in (start..end).step_by(FAN) {
            let to = end.min(from + FAN);
            let bbox = nodes[from..to]
                .iter()
                .fold(Bbox::EMPTY, |all, node| all.union(&node.bbox));
            let (first, last) = (nodes[from].first, nodes[to - 1].last);
            nodes.push(Node {
                bbox,
                first,
                last,
                path,
                children: (from as u32, to as u32),
            });
        }
        start = end;
    }
    nodes.swap_remove(start)
}

/// Orders nodes so that neighbours in the slice are neighbours in the plane.
fn cluster(nodes: &mut [Node]) {
    if nodes.len() <= FAN {
        return;
    }
    let spread = Bbox::around(nodes.iter().map(|node| node.bbox.center().into()));
    let by_x = spread.width() >= spread.height();
    let key = |node: &Node| {
        if by_x {
            node.bbox.center().0
        } else {
            node.bbox.center().1
        }
    };
    let middle = nodes.len().next_power_of_two() / 2;
    nodes.select_nth_unstable_by(middle, |a, b| key(a).total_cmp(&key(b)));
    let (low, high) = nodes.split_at_mut(middle);
    cluster(low);
    cluster(high);
}

impl Paths {
    /// The edges of a leaf. A point has one, of no length.
    #[inline]
    pub(crate) fn edges(&self, leaf: &Node) -> impl Iterator<Item = Edge> + Clone {
        let (first, last, path) = (leaf.first as usize, leaf.last as usize, leaf.path as usize);
        let coords = &self.coords[..=last];
        (first..last.max(first + 1)).map(move |start| {
            let segment = Segment {
                from: coords[start],
                to: coords[last.min(start + 1)],
            };
            Edge {
                segment,
                path,
                start,
            }
        })
    }

    /// Visits the root node and position of each path whose box meets `window`.
    #[inline]
    pub(crate) fn paths_near<B>(
        &self,
        window: &Bbox,
        mut visit: impl FnMut(&Node, usize) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let index = self.index();
        if !index.root.bbox.intersects(window) {
            return ControlFlow::Continue(());
        }
        let stop = |node: &Node| node.path != MANY;
        index.search(&index.root, window, stop, &mut |root| {
            visit(root, root.path as usize)
        })
    }

    /// Visits each edge whose box meets `window`.
    #[inline]
    pub(crate) fn edges_near<B>(
        &self,
        window: &Bbox,
        mut visit: impl FnMut(Edge) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let index = self.index();
        index.search(&index.root, window, Node::is_leaf, &mut |leaf| {
            let mut near = self
                .edges(leaf)
                .filter(|edge| edge.segment.bbox().intersects(window));
            near.try_for_each(&mut visit)
        })
    }

    /// Whether any edge has a point in `window`.
    pub(crate) fn has_edge_in(&self, window: &Bbox) -> bool {
        self.edges_near(window, |edge| stop_if(edge.segment.meets_box(window)))
            .is_break()
    }

    /// Visits each pair of an edge of this shape and one of `other` whose boxes meet.
    pub(crate) fn edge_pairs<B>(
        &self,
        other: &Self,
        mut visit: impl FnMut(Edge, Edge) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.pairs_under(&self.index().root, other, &other.index().root, &mut visit)
    }

    /// Visits, once, each pair of its own edges whose boxes meet.
    pub(crate) fn own_edge_pairs<B>(
        &self,
        mut visit: impl FnMut(Edge, Edge) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let mut pending = vec![&self.index().root];
        while let Some(node) = pending.pop() {
            if node.is_leaf() {
                let mut edges = self.edges(node);
                while let Some(a) = edges.next() {
                    let bbox = a.segment.bbox();
                    let mut near = edges.clone().filter(|b| b.segment.bbox().intersects(&bbox));
                    near.try_for_each(|b| visit(a, b))?;
                }
            }
            let children = self.index().children(node);
            pending.extend(children);
            for (position, a) in children.iter().enumerate() {
                for b in children[..position]
                    .iter()
                    .filter(|b| b.bbox.intersects(&a.bbox))
                {
                    self.pairs_under(a, self, b, &mut visit)?;
                }
            }
        }
        ControlFlow::Continue(())
    }

    fn pairs_under<B>(
        &self,
        ours: &Node,
        other: &Self,
        theirs: &Node,
        visit: &mut impl FnMut(Edge, Edge) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        leaf_pairs([self.index(), other.index()], ours, theirs, &mut |a, b| {
            for ours in self.edges(a) {
                let bbox = ours.segment.bbox();
                if bbox.intersects(&b.bbox) {
                    let mut near = other
                        .edges(b)
                        .filter(|e| e.segment.bbox().intersects(&bbox));
                    near.try_for_each(|theirs| visit(ours, theirs))?;
                }
            }
            ControlFlow::Continue(())
        })
    }
}

fn leaf_pairs<B>(
    indexes: [&Index; 2],
    a: &Node,
    b: &Node,
    visit: &mut impl FnMut(&Node, &Node) -> ControlFlow<B>,
) -> ControlFlow<B> {
    if a.opens_before(b) {
        checkpoint();
        let mut near = indexes[0]
            .children(a)
            .iter()
            .filter(|a| a.bbox.intersects(&b.bbox));
        near.try_for_each(|a| leaf_pairs(indexes, a, b, visit))
    } else if b.is_leaf() {
        visit(a, b)
    } else {
        let mut near = indexes[1]
            .children(b)
            .iter()
            .filter(|b| b.bbox.intersects(&a.bbox));
        near.try_for_each(|b| leaf_pairs(indexes, a, b, visit))
    }
}

#[inline]
pub(crate) fn stop_if(found: bool) -> ControlFlow<()> {
    if found {
        ControlFlow::Break(())
    } else {
        ControlFlow::Continue(())
    }
}
