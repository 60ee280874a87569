//! Picks the overload for a call's arguments, by the rules in "Type Conversion" of PostgreSQL's manual.

use itertools::Itertools;

use super::{Formal, Function};
use crate::types::cast::{self, Context};
use crate::types::{Category, Type};

/// An argument as the call writes it.
#[derive(Clone, Copy)]
pub struct Actual<'a> {
    pub name: Option<&'a str>,
    pub of: &'a Type,
}

pub struct Resolution {
    pub function: &'static Function,
    /// For each parameter up to the last that is given: the argument for it, unless it takes its
    /// default, and the type that this must be cast to.
    pub parameters: Vec<(Option<usize>, Type)>,
    pub returns: Type,
}

/// An overload that can take the arguments.
struct Candidate {
    resolution: Resolution,
    /// By the order of the arguments.
    formals: Vec<&'static Formal>,
}

/// Tells whether a type may stand for another.
type Converts<'a> = &'a dyn Fn(&Type, &Type) -> bool;

pub(super) fn converts_implicitly(from: &Type, to: &Type) -> bool {
    cast::context(from, to) == Some(Context::Implicit)
}

/// The overloads that fit best: none, one, or several that are equally good. `also_converts` allows
/// more than the implicit casts.
pub fn resolve(
    overloads: impl Iterator<Item = &'static Function>,
    arguments: &[Actual],
    also_converts: Converts,
) -> Vec<Resolution> {
    let converts =
        |from: &Type, to: &Type| converts_implicitly(from, to) || also_converts(from, to);
    let mut candidates = overloads
        .filter_map(|function| candidate(function, arguments, &converts))
        .collect_vec();
    let is_operator = candidates
        .iter()
        .any(|candidate| candidate.resolution.function.is_operator());
    let given = arguments
        .iter()
        .map(|argument| argument.of.base())
        .collect_vec();
    let mut keep_best = |score: &dyn Fn(usize, &Formal) -> bool| {
        let total = |candidate: &Candidate| {
            candidate
                .formals
                .iter()
                .enumerate()
                .filter(|(at, formal)| score(*at, formal))
                .count()
        };
        candidates = std::mem::take(&mut candidates)
            .into_iter()
            .max_set_by_key(total);
        candidates
            .iter()
            .map(|candidate| candidate.formals.clone())
            .collect_vec()
    };
    let is_known = |at: usize| *given[at] != Type::Unknown;
    let only_known = given
        .iter()
        .filter(|of| ***of != Type::Unknown)
        .all_equal_value()
        .ok();

    let formals = keep_best(&|at, formal| is_known(at) && formal.exact() == Some(given[at]));
    // Beside an operator, an unknown value first tries the type of the other operand.
    let is_twin = |formals: &Vec<&Formal>| {
        formals.len() == 2
            && formals
                .iter()
                .all(|formal| formal.exact() == only_known.copied())
    };
    if only_known.is_some() && formals.iter().any(is_twin) && is_operator {
        keep_best(&|_, formal| formal.exact() == only_known.copied());
    }
    let formals = keep_best(&|at, formal| {
        let is_preferred = |of: &Type| {
            of == given[at] || of.is_preferred() && of.category() == given[at].category()
        };
        is_known(at) && formal.exact().is_some_and(is_preferred)
    });
    // An unknown value is taken as a string if that is possible, or else in the one category that is.
    let category = |at: usize| {
        let mut categories = formals
            .iter()
            .map(|formals| formals[at].exact().map(Type::category));
        let string = Some(Category::String);
        if categories.clone().contains(&string) {
            string
        } else {
            categories.all_equal_value().ok()?
        }
    };
    let categories = (0..given.len())
        .map(|at| category(at).filter(|_| !is_known(at)))
        .collect_vec();
    let is_in_category = |at: usize, formal: &Formal| {
        categories[at].is_some() && formal.exact().map(Type::category) == categories[at]
    };
    keep_best(&is_in_category);
    keep_best(&|at, formal| {
        is_in_category(at, formal) && formal.exact().is_some_and(Type::is_preferred)
    });
    if let Some(known) = only_known {
        let takes = |formal: &Formal| match formal {
            Formal::Exact(of) => converts(known, of),
            Formal::Array => known.element().is_some(),
            Formal::Element | Formal::NonArray => known.element().is_none(),
            Formal::Any | Formal::Record => true,
        };
        keep_best(&|_, formal| takes(formal));
    }
    candidates
        .into_iter()
        .map(|candidate| candidate.resolution)
        .collect()
}

fn candidate(
    function: &'static Function,
    arguments: &[Actual],
    converts: Converts,
) -> Option<Candidate> {
    let signature = &function.signature;
    let position = |(at, argument): (usize, &Actual)| match argument.name {
        Some(name) => signature
            .parameters
            .iter()
            .position(|parameter| parameter.name.as_deref() == Some(name)),
        None => Some(at),
    };
    let positions: Vec<usize> = arguments
        .iter()
        .enumerate()
        .map(position)
        .collect::<Option<_>>()?;
    let formals = positions
        .iter()
        .map(|at| Some(&signature.parameter(*at)?.formal));
    let formals: Vec<&Formal> = formals.collect::<Option<_>>()?;
    let fixed = signature.parameters.len() - usize::from(signature.is_variadic);
    let is_supplied =
        |at: usize| positions.contains(&at) || signature.parameters[at].default.is_some();
    if !(0..fixed).all(is_supplied) || !positions.iter().all_unique() {
        return None;
    }

    let mut elements = Vec::new();
    for (formal, Actual { of, .. }) in formals.iter().zip(arguments) {
        match (formal, of) {
            (Formal::Exact(wanted), _) => converts(of, wanted).then_some(())?,
            (Formal::Any, _)
            | (Formal::Record, Type::Record(_))
            | (Formal::Array, Type::Unknown) => {}
            (Formal::Record, _) | (Formal::NonArray, Type::Array(_)) => return None,
            (Formal::Array, _) => elements.push(of.element()?),
            (Formal::Element | Formal::NonArray, _) => elements.push(of),
        }
    }
    let element = common_type(elements).ok()?;
    let concrete = |formal: &Formal, given: Option<&Type>| match formal {
        Formal::Exact(of) => of.clone(),
        Formal::Any | Formal::Record => given
            .filter(|of| **of != Type::Unknown)
            .cloned()
            .unwrap_or(Type::Text),
        Formal::Element | Formal::NonArray => element.clone(),
        Formal::Array => element.clone().array(),
    };
    let mut sources = vec![None; positions.iter().max().map_or(0, |last| last + 1)];
    positions
        .iter()
        .enumerate()
        .for_each(|(argument, at)| sources[*at] = Some(argument));
    let parameter = |(at, source): (usize, Option<usize>)| {
        Some((
            source,
            concrete(
                &signature.parameter(at)?.formal,
                source.map(|source| arguments[source].of),
            ),
        ))
    };
    let parameters = sources
        .into_iter()
        .enumerate()
        .map(parameter)
        .collect::<Option<_>>()?;
    let resolution = Resolution {
        function,
        parameters,
        returns: concrete(&signature.returns, None),
    };
    Some(Candidate {
        resolution,
        formals,
    })
}

/// The type that the branches of a `CASE` or a `UNION` take, or else two that cannot be matched.
pub fn common_type<'a>(types: impl IntoIterator<Item = &'a Type>) -> Result<Type, [&'a Type; 2]> {
    let types = types.into_iter().collect_vec();
    let known = types
        .iter()
        .copied()
        .filter(|of| **of != Type::Unknown)
        .collect_vec();
    let Some(mut common) = known.first().copied() else {
        return Ok(Type::Text);
    };
    for &next in &known {
        let is_settled = common.is_preferred() && common.space().is_none();
        if next.category() != common.category() {
            return Err([common, next]);
        } else if !is_settled
            && converts_implicitly(common, next)
            && !converts_implicitly(next, common)
        {
            common = next;
        }
    }
    // Any value may become a `numeric`, but not one of a fixed scale.
    let widened = match common {
        _ if types.iter().all_equal() => common.clone(),
        Type::Array(element) => element.base().clone().array(),
        _ => common.base().clone(),
    };
    match known
        .into_iter()
        .find(|of| !converts_implicitly(of, common))
    {
        Some(stray) => Err([common, stray]),
        None => Ok(widened),
    }
}
