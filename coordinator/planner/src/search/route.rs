//! The order in which a site joins some of its tables, starting from probes or from the smallest.

use super::{EdgeFrom, Problem};
use crate::graph::{RequestScope, Set, Test};
use crate::settings::Technique;

pub(super) struct Route {
    pub(super) tables: Vec<(usize, Option<EdgeFrom>)>,
    /// The conditions that the site can apply.
    pub(super) applies: Set,
    pub(super) is_semi_join: bool,
}

/// `None` if the site cannot join them all. `probes` is the input that is shipped to it.
pub(super) fn route(problem: &Problem<'_>, probes: Option<usize>, tables: Set) -> Option<Route> {
    let inputs = &problem.graph.inputs;
    let smallest = tables
        .iter()
        .min_by(|a, b| problem.estimates.rows[*a].total_cmp(&problem.estimates.rows[*b]))?;
    if probes.is_none() && tables.len() == 1 {
        return Some(Route {
            tables: vec![(smallest, None)],
            applies: Set::EMPTY,
            is_semi_join: false,
        });
    }
    if !inputs[smallest]
        .branches()
        .iter()
        .all(|branch| branch.table.can("refine"))
    {
        return None;
    }
    let present = tables | probes.into_iter().collect();
    // Any condition then decides who the neighbours are, and so cannot wait.
    let seeks_nearest = problem
        .edges
        .iter()
        .any(|(condition, _)| matches!(problem.edge(*condition).0.test, Test::Nearest { .. }));
    let is_portable = |condition: &usize| {
        let condition = &problem.conjunction.conditions[*condition];
        let is_wanted = match condition.edge.as_ref().map(|edge| &edge.test) {
            Some(Test::Nearest { measured, .. }) => measured.is_some(),
            Some(_) => true,
            None => {
                seeks_nearest
                    || inputs.is_guarded(&condition.expr)
                    || problem.settings.allows(Technique::PushConditions)
            }
        };
        condition.inputs.meets(tables)
            && is_wanted
            && RequestScope::all_translate(inputs, probes, tables, &condition.expr)
    };
    let applies: Set = problem.due(present).iter().filter(is_portable).collect();
    // A derived edge finds the pairs for a condition on the same two inputs that has no filter itself.
    let conditions = &problem.conjunction.conditions;
    let can_follow = |edge: &usize| {
        let is_stated = |stated: usize| conditions[stated].inputs == conditions[*edge].inputs;
        applies.contains(*edge)
            || conditions[*edge].derived && applies.iter().any(is_stated) && is_portable(edge)
    };

    let mut order = Vec::from_iter(probes.is_none().then_some((smallest, None)));
    let mut joined = Set::of(probes.unwrap_or(smallest));
    while joined != present {
        let next = problem
            .edges
            .iter()
            .filter(|(condition, _)| can_follow(condition))
            .find_map(|&(condition, _)| {
                let sides = &problem.edge(condition).0.sides;
                let from = (0..2).find(|from| {
                    joined.contains(sides[*from].input)
                        && !joined.contains(sides[1 - from].input)
                        && sides[1 - from].at_site
                })?;
                Some((sides[1 - from].input, EdgeFrom { condition, from }))
            })?;
        joined = joined | Set::of(next.0);
        order.push((next.0, Some(next.1)));
    }
    let unused = (problem.stated - applies).iter().all(|condition| {
        !problem.conjunction.conditions[condition]
            .inputs
            .meets(tables)
    });
    let is_semi_join = probes.is_some()
        && unused
        && tables.is_subset(problem.graph.phases[problem.phase].existential)
        && problem.settings.allows(Technique::PushAggregates);
    Some(Route {
        tables: order,
        applies,
        is_semi_join,
    })
}
